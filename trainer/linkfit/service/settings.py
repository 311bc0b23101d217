"""The trainer's own settings."""

from dataclasses import dataclass

from linkfit_scorer.serving.settings import COUNT, setting


@dataclass(frozen=True)
class TrainerSettings:
    data_dir: str = setting("linkfit-data", str, "The folder for frames and jobs.")
    registry: str | None = setting(
        None, str, "A folder, or an s3://, gs:// or az:// URL. By default in the data folder."
    )
    allow_import: tuple[str, ...] = setting(
        (), str, "A folder or bucket URL from which frames may be imported.", multiple=True
    )
    max_jobs: int = setting(1, COUNT, "The most jobs that run at once.")
    max_queued: int = setting(1000, COUNT, "The most jobs that wait.")
    max_upload_gb: int = setting(100, COUNT, "The largest upload or import, in GiB.")
    memory_limit: str | None = setting(None, str, 'Jobs stream frames that need more than this, such as "2GB".')
    dask_scheduler: str | None = setting(
        None, str, "Run jobs on this Dask cluster, whose workers must see the data folder."
    )

    @property
    def max_upload_bytes(self) -> int:
        return self.max_upload_gb << 30
