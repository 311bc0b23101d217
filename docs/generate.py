"""Writes the pages that derive from the definitions of parameters and flags. With --check, fails if one is stale."""

import dataclasses
import sys
from pathlib import Path

from linkfit.data.options import ReadOptions
from linkfit.estimators.grid import SearchCriteria
from linkfit.options import choices
from linkfit.parameters import PARAMS
from linkfit.service.settings import TrainerSettings
from linkfit_scorer.service.settings import ScorerSettings
from linkfit_scorer.serving.settings import Listening

TITLES = {"glm": "GLM", "gam": "GAM", "anova": "ANOVA GLM", "hglm": "HGLM"}
NOTICE = "<!-- Written by docs/generate.py. Change the definitions, and run `make generate`. -->"

# H2O's parameters that are not parameters here, or that mean something else.
ARGUMENTS = ("x", "y", "training_frame", "validation_frame")
DIFFERENT = {
    "lambda_": "0 by default in a GAM",
    "custom_metric_func": "a Python function, in your own process only",
    "export_checkpoints_dir": "saves each finished model; in your own process only",
    "objective_epsilon": "off by default; fits converge tightly instead",
    "beta_epsilon": "off by default",
    "gradient_epsilon": "off by default, and for every solver",
    "scale": "chosen by REML if absent",
    "knot_ids": "frames; keys work in `linkfit.h2o`",
    "keep_gam_cols": "read with `transformed_columns()`",
    "save_transformed_framekeys": "read with `transformed_columns()`",
    "method": "`direct` by default; `em` is H2O's",
    "em_epsilon": 'only with `method="em"`',
    "gen_syn_data": "draw the responses with `simulate()`",
    "type": "1 and 2 work as well",
    "balance_classes": "the intercept is not corrected afterwards; `prior` does that",
}
OURS = {
    "device", "threads", "memory_limit", "reference_levels", "penalty_factors", "cov_type", "cluster_column",
    "estimate_theta", "knots", "smoothing", "select", "reml", "firth", "fused", "grouped", "monotone", "fixed",
}  # fmt: skip


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def field_row(name, field):
    options = (
        f" One of {', '.join(f'`{one}`' for one in listed)}." if len(listed := choices(field.annotation)) > 1 else ""
    )
    default = field.default[0] if isinstance(field.default, list) and field.default else field.default
    return [f"`{name}`", "" if default in (None, [], {}) else f"`{default}`", field.description + options]


def options_table(fields):
    return table(["name", "default", "meaning"], [field_row(name, field) for name, field in fields.items()])


def flags_table(settings):
    rows = [
        [
            f"`--{one.name.replace('_', '-')}`",
            "" if one.default in (None, ()) else f"`{one.default}`",
            one.metadata["help"],
        ]
        for one in dataclasses.fields(settings)
    ]
    return table(["flag", "default", "meaning"], rows)


def parameters():
    glm = PARAMS["glm"].model_fields
    parts = [
        "# Parameters",
        "Constructors take these as keywords. `linkfit train` takes them as flags, such as `--lambda-search`, and a "
        "job takes them in its `parameters`. Choices match in any case. `None` stands for the default.",
        "## GLM",
        options_table(glm),
    ]
    for algorithm in ("gam", "anova", "hglm"):
        fields = PARAMS[algorithm].model_fields
        same = [name for name in fields if name in glm and field_row(name, fields[name]) == field_row(name, glm[name])]
        shared = (
            "all of the GLM's" if fields.keys() >= glm.keys() else "the GLM's " + ", ".join(f"`{one}`" for one in same)
        )
        own = {name: field for name, field in fields.items() if name not in same}
        parts += [f"## {TITLES[algorithm]}", f"It takes {shared}, and:", options_table(own)]
    parts += ["## Reading", "For `lf.read`, `train`, `predict` and uploads.", options_table(ReadOptions.model_fields)]
    parts += ["## Grid search", "The keys of `search_criteria`.", options_table(SearchCriteria.model_fields)]
    parts += [
        "## Services",
        "Each flag is also a variable: `--max-rows` is `LINKFIT_MAX_ROWS`. The trainer's port is 50052.",
    ]
    for title, settings in {"Both": Listening, "Scorer": ScorerSettings, "Trainer": TrainerSettings}.items():
        parts += [f"### {title}", flags_table(settings)]
    return "\n\n".join([NOTICE, *parts]) + "\n"


def h2o_table():
    names = sorted({name for params in PARAMS.values() for name in params.model_fields} - OURS, key=str.lower)
    rows = [[f"`{name}`", "all", "an argument of `train`"] for name in ARGUMENTS]
    for name in names:
        where = [TITLES[algorithm] for algorithm, params in PARAMS.items() if name in params.model_fields]
        rows.append([f"`{name}`", "all" if len(where) == 4 else ", ".join(where), DIFFERENT.get(name, "supported")])
    rows += [[f"`{name}`", "GLM, GAM", f"refused. {way_out}"] for name, way_out in PARAMS["glm"].refused.items()]
    return table(["parameter", "algorithms", "state"], rows)


if __name__ == "__main__":
    folder = Path(__file__).parent
    written = (folder / "migration.md").read_text().partition(NOTICE)[0]
    pages = {folder / "parameters.md": parameters(), folder / "migration.md": f"{written}{NOTICE}\n\n{h2o_table()}\n"}
    if "--check" in sys.argv:
        sys.exit(any(path.read_text() != text for path, text in pages.items()))
    for path, text in pages.items():
        path.write_text(text)
