"""Each back end's products, against a model matrix written out in full."""

import sys
from functools import partial

import numpy as np
import pytest
from scipy import sparse

import linkfit as lf
from linkfit.engine import passes
from linkfit.engine.coefficient_map import CoefficientMap, Entries
from linkfit.engine.cpu.backend import CPU
from linkfit.engine.cuda import backend
from linkfit.engine.cuda.launch import launch
from linkfit.engine.cuda.placement import DeviceShards
from linkfit.engine.executors.local import LocalShards
from linkfit.engine.loss import ShardedLoss
from linkfit.engine.shard import Layout, Shard, SparseRows
from linkfit.families.counts import Poisson
from linkfit.families.links import Log
from linkfit.linalg.blocks import Cholesky
from tests.support import tables
from tests.support.gpu import compiled_by_nvrtc, needs_cuda_tools, use_stand_in


@pytest.fixture
def stand_in(monkeypatch):
    return use_stand_in(monkeypatch)


def made_up(levels, has_leading, has_sparse, n=350):
    """A shard with every kind of column, and its matrix."""
    random = np.random.default_rng(levels)
    sizes, bands = [levels, 3, 4], [(0, 4), (1, 1), (0, 3), (0, 4)]
    blocks, codes, positions, start = [], [], random.uniform(-1, 1, (4, n)), 0
    for slot, (lowest, width) in enumerate([(0, 1)] * 3 + bands):
        count = sizes[slot] if slot < 3 else 5
        piece, block = random.integers(count, size=n) * width, np.zeros((n, count * width))
        for k in range(width):
            block[np.arange(n), piece + k] = positions[slot - 3] ** (lowest + k)
        blocks.append(block)
        codes.append(piece + start)
        start += count * width
    shapes, tensor_codes, margins = [(6,), (5, 7), (4, 6, 5)], [], []
    for shape in shapes:
        block, code = np.ones((n, 1)), 0
        for size in shape:
            first, values, splines = random.integers(size - 3, size=n), random.uniform(size=(4, n)), np.zeros((n, size))
            splines[np.arange(n), first + np.arange(4)[:, None]] = values
            block, code = (block[:, :, None] * splines[:, None]).reshape(n, -1), code * size + first
            margins.append(values)
        blocks.append(block)
        tensor_codes.append(code + start)
        start += block.shape[1]
    extra = sparse.random_array((n, 6 * has_sparse), density=0.3, format="csr", rng=random)
    rows = (
        SparseRows(extra.indptr.astype(np.int64), (extra.indices + start).astype(np.uint32), extra.data)
        if has_sparse
        else SparseRows()
    )
    stored, centers, scales = random.normal(size=(6, n)), random.normal(size=6), random.uniform(1, 2, 6)
    layout = Layout(
        sparse_width=start + extra.shape[1],
        leading_width=levels * has_leading,
        bands=bands,
        tensors=shapes,
        stored=zip(centers, scales, strict=True),
        computed=[(2, np.cos)],
    )
    shard = Shard(
        layout, CPU, random.poisson(2, n).astype(float), random.uniform(1, 2, n), random.normal(0, 0.1, n),
        tuple(stored), (stored[:2],), np.array(codes, np.uint32), positions, rows, random.integers(7, size=n),
        tensor_codes=np.array(tensor_codes, np.uint32), margins=np.vstack(margins),
    )  # fmt: skip
    return shard, np.hstack(
        [*blocks, extra.toarray(), np.ones((n, 1)), (stored.T - centers) / scales, np.cos(stored[:2].T)]
    )


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda_tools)])
@pytest.mark.parametrize(
    ("levels", "has_leading", "has_sparse"), [(2, False, False), (9, True, True), (5000, True, False)]
)
def test_products_equal_those_of_the_full_matrix(device, levels, has_leading, has_sparse, request, either_cpu_path):
    shard, z = made_up(levels, has_leading, has_sparse)
    shards, width = LocalShards([shard]), z.shape[1]
    if device == "cuda":
        request.getfixturevalue("stand_in")
        shards = DeviceShards(shards)
    loss = ShardedLoss(
        shards,
        CoefficientMap.of(shard.layout, 1, Entries(np.arange(width), np.arange(width), np.ones(width)), width),
        Poisson(Log()),
        1.0,
    )
    vectors = np.random.default_rng(0).normal(0, 0.1, (4, width))
    mu = np.exp(vectors @ z.T + shard.offset)
    scores = shard.weights * (mu - shard.y)
    for count in (1, 4):
        np.testing.assert_allclose(
            [point.gradient for point in loss.at(list(vectors[:count]))], scores[:count] @ z, atol=1e-9
        )
    gram = loss.hessian(vectors[0]).matrix
    np.testing.assert_allclose(gram @ vectors.T, z.T @ ((shard.weights * mu[0])[:, None] * (z @ vectors.T)), atol=1e-9)
    np.testing.assert_allclose(
        gram.plus(np.ones(width)) @ Cholesky(gram.plus(np.ones(width))).solve(vectors[1]), vectors[1], atol=1e-9
    )
    grouped = shards.sum(partial(passes.grouped_scores, loss=loss.row_loss, raw=vectors[:1], groups=7))
    np.testing.assert_allclose(grouped[:, 0], (np.eye(7)[shard.clusters].T * scores[0]) @ z, atol=1e-9)


@needs_cuda_tools
def test_shards_are_uploaded_once_and_only_sums_return(stand_in):
    moved = []
    for n in (2000, 20_000):
        stand_in.transfers.clear()
        model = tables.fit(tables.mixed(n), "count", family="poisson", device="cuda")
        moved.append(dict(stand_in.transfers))
    assert model.num_iterations() > 3
    assert moved[1]["to device"] < 2 * 20_000 * (3 * 8 + 2 * 4)
    assert moved[1]["to host"] < 2 * moved[0]["to host"] < 50_000


@needs_cuda_tools
def test_shards_stream_through_a_full_device(stand_in, monkeypatch, rows):
    resident = tables.fit(rows, "count", family="poisson", device="cuda")
    once = stand_in.transfers.pop("to device")
    monkeypatch.setattr(stand_in, "free_bytes", [0])
    assert tables.fit(rows, "count", family="poisson", device="cuda").coef() == pytest.approx(resident.coef())
    assert stand_in.transfers["to device"] > 3 * once


@needs_cuda_tools
def test_auto_uses_a_gpu_only_when_it_is_worth_it(stand_in, monkeypatch, rows):
    assert tables.fit(rows).actual_params["device"] == "cpu"
    monkeypatch.setattr("linkfit.engine.cuda.placement._WORTH_IT", 100)
    assert tables.fit(rows).actual_params["device"] == "cuda"


@needs_cuda_tools
def test_the_stand_in_refuses_host_arrays(stand_in):
    for mix in (
        lambda a: a + np.ones(3),
        lambda a: np.ones(3) @ a,
        np.array,
        lambda a: np.stack([a, np.ones(3)]),
        lambda a: a.take(np.arange(2)),
    ):
        with pytest.raises(TypeError):
            mix(stand_in.ones(3))
    real = stand_in.real
    assert all(
        map(
            callable,
            (real.cuda.runtime.memGetInfo, real.get_default_memory_pool().free_bytes, real.RawModule.get_function),
        )
    )


@needs_cuda_tools
def test_the_stand_in_counts_what_waits_for_the_device(stand_in):
    ones = stand_in.ones(3)
    for wait in (
        lambda: float(ones.sum()),
        lambda: bool(ones.any()),
        lambda: ones.sum().item(),
        lambda: ones[ones > 0],
        lambda: np.flatnonzero(ones),
        lambda: np.bincount(ones.astype(int)),
    ):
        stand_in.calls.clear()
        wait()
        assert stand_in.calls["waits"] == 1
    stand_in.calls.clear()
    np.exp(ones[1:].reshape(1, -1) + 1).get()
    assert stand_in.calls == {"launches": 2, "downloads": 1}


@needs_cuda_tools
def test_the_stand_in_refuses_a_kernels_argument_of_the_wrong_type(stand_in):
    ones = stand_in.ones(3)
    with pytest.raises(TypeError, match="types iIDDD"):
        launch(backend.kernels(stand_in)["look_up"], 3, 1, 3, ones.astype(np.int64), ones, ones, ones)


@needs_cuda_tools
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_kernels_compile_with_nvrtc(architecture):
    binary = compiled_by_nvrtc(backend.source(), backend.OPTIONS, architecture)
    assert all(name.encode() in binary for name in backend.KERNELS)


def test_cuda_without_a_gpu_is_an_error(rows, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(lf.UnsupportedError, match="needs a usable GPU"):
        tables.fit(rows, device="cuda")
