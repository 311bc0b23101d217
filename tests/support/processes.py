"""The commands and services, run as users run them, on loopback."""

import datetime
import ipaddress
import json
import os
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

ROOT = Path(__file__).parents[2]


def program(name):
    return str(Path(sys.executable).parent / name)


def run(name, *arguments, **options):
    return subprocess.run([program(name), *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Service:
    def __init__(self, name, *arguments, env=None, **options):
        arguments = list(map(str, arguments))
        port = [] if any(argument.startswith("--port") for argument in arguments) else ["--port=0"]
        self.process = subprocess.Popen(
            [program(name), *arguments, *port],
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | (env or {}),
            **options,
        )
        self.lines = []
        threading.Thread(target=lambda: self.lines.extend(self.process.stderr), daemon=True).start()
        eventually(lambda: self.events("listening") or self.process.poll() is not None, 60)
        assert self.events("listening"), self.lines
        self.ports = self.events("listening")[0]
        self.address = f"127.0.0.1:{self.ports['port']}"

    def events(self, name):
        return [
            event
            for event in map(json.loads, (line for line in list(self.lines) if line.startswith("{")))
            if event["event"] == name
        ]

    def metrics(self):
        with urllib.request.urlopen(f"http://127.0.0.1:{self.ports['metrics_port']}/metrics") as reply:
            lines = [line.rpartition(" ") for line in reply.read().decode().splitlines() if not line.startswith("#")]
        return {name: float(value) for name, _, value in lines}

    def stop(self):
        self.process.terminate()
        return self.process.wait(40)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.stop()


class Load:
    """Calls a function from two threads until the block ends, and keeps its results and errors."""

    def __init__(self, call):
        self.results, self.errors, self._done = [], [], threading.Event()
        self._threads = [threading.Thread(target=self._repeat, args=[call]) for _ in range(2)]

    def _repeat(self, call):
        while not self._done.wait(0.002):
            try:
                self.results.append(call())
            except Exception as error:
                self.errors.append(error)

    def more(self, count=20):
        wanted = len(self.results) + count
        eventually(lambda: len(self.results) >= wanted or self.errors)

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *error):
        self._done.set()
        for thread in self._threads:
            thread.join()


def self_signed(folder, name="tls"):
    """The paths of a certificate for 127.0.0.1, which is its own authority, and of its key."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject, day = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)]), datetime.timedelta(1)
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number(), now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False)
        .add_extension(x509.BasicConstraints(True, None), True)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / f"{name}.crt").write_bytes(certificate.public_bytes(pem))
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return folder / f"{name}.crt", folder / f"{name}.key"
