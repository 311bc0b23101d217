"""Seeded random expressions over a small table whose values fall on their edges."""

import random

import numpy as np
import pandas as pd

EDGES = [-1.5, 0, 0.1, 0.3, 1, 2, 2.5, 10]
COLOURS = ["blue", "green", "red", "it's odd"]


def table(count, seed, has_surprises=False):
    """With surprises, some rows have a level or a size that other tables lack."""
    generator = np.random.default_rng(seed)
    rows = pd.DataFrame({
        "x": np.where(generator.random(count) < 0.4, generator.choice(EDGES, count), generator.normal(1, 2, count)),
        "size": generator.gamma(2, 2, count).round(1) + 0.1,
        "n": generator.integers(0, 6, count).astype(float),
        "colour": generator.choice(COLOURS, count, p=[0.5, 0.3, 0.17, 0.03]),
        "is_new": generator.choice(["True", "False"], count),
        "day": (np.datetime64("2024-02-20") + generator.integers(0, 20, count)).astype(str),
    })  # fmt: skip
    if has_surprises:
        rows.loc[::9, "colour"] = "mauve"
        rows.loc[::10, "size"] = generator.choice([0, -1, 40], len(rows[::10]))
        rows.loc[::11, "n"] = 7
    for name in rows:
        rows.loc[generator.random(count) < 0.08, name] = None
    return rows.assign(y=generator.normal(5, 1, count))


class Expressions:
    """Each is valid on a table without surprises."""

    def __init__(self, seed):
        self.pick = random.Random(seed).choice

    def fill(self, templates, depth):
        parts = {"{x}": self.number, "{c}": self.condition, "{f}": self.factor}
        text = self.pick(templates)
        while holes := [hole for hole in parts if hole in text]:
            text = text.replace(holes[0], parts[holes[0]](depth - 1), 1)
        while "{k}" in text:
            text = text.replace("{k}", f"({self.pick(EDGES)})", 1)
        return text

    def exact(self, depth):
        """Every target computes these to the same bit, so a jump may follow them."""
        if depth <= 0:
            return self.pick(["x", "size", "n"])
        inner = self.exact(depth - 1)
        templates = [
            "@", "(@ + {k})", "(@ * 3)", "(@ / 10)", "(-@)", "abs(@)", "floor(@)", "ceiling(@)", "round(@)",
            "round(@, 1)", "(@ %% 2)", "(@ %/% 0.5)", "pmin(@, {k})", "pmax(@, n, {k})", "@^2", "(@ - n)",
            "ifelse(is.na(@), {k}, @)", "ifelse(@ == 2, NA, @)",
        ]  # fmt: skip
        return self.fill(templates, depth).replace("@", inner)

    def number(self, depth):
        if depth <= 0:
            return self.pick(["x", "size", "n", "log(size)", "sqrt(size)", "(1 / size)", "size^-1.5", "log10(size)"])
        templates = [
            self.exact(depth), "({x} + {x})", "({x} - {x})", "({x} * {x})", "({x} / (1 + abs({x})))", "log1p(abs({x}))",
            "log2(1 + {x}^2)", "exp(-abs({x}))", "expm1(sin({x}))", "cos({x})", "(size^sin({x}))", "scale({x})",
            "ifelse({c}, {x}, {x})", "ifelse(x > 0, log(x), {k})", "({c} * {x})", "pmin({x}, {x})", "np.sqrt(abs({x}))",
        ]  # fmt: skip
        return self.fill(templates, depth)

    def condition(self, depth):
        simple = [f"({self.exact(depth)} {sign} {{k}})" for sign in ("<", "<=", ">", ">=", "==", "!=")]
        simple += ["is_new", "(n %in% c(0, 2, NA))", "(colour == 'red')", "(colour %in% c('blue', \"it's odd\"))"]
        simple += ["(day >= '2024-02-29')", "(log10(size) < 0)"]
        joined = ["({c} & {c})", "({c} | {c})", "(!{c})", "is.na({x})", "is.na({f})"]
        return self.fill(simple if depth <= 0 else simple + joined * 2, depth)

    def factor(self, depth):
        exact = self.exact(depth)
        simple = [
            "colour", "factor(n)", "lump(colour, 0.1)", "collapse(colour, cool = c('blue', 'green'))",
            "relevel(colour, 'red')", f"cut({exact}, c(-Inf, 0, 0.3, 2.5, Inf))", f"band({exact}, 4)",
            f"cut({exact}, c(-Inf, 0.1, 1, Inf), right = FALSE)", "cut(size, 3)", "factor(pmin(round(size), 4))",
            "cut(log2(size), c(-Inf, 0, 1, 2, Inf))", "band(sin(x + 0.05), 3)", "band(day, 3)",
            "cut(n, c(0, 2, 5), c('few', 'many'), include.lowest = TRUE)",
        ]  # fmt: skip
        joined = ["addNA({f})", "interaction({f}, {c})", "ifelse({c}, {f}, 'other')", "lump({f}, 0.2)"]
        return self.fill(simple if depth <= 0 else simple + joined * 2, depth)

    def term(self):
        templates = [
            "I({x})", "I({x})", "I({c})", "{f}", "{f}", "{f}:I({x})", "poly({x} + size, 2)", "ns({x} + size, df = 3)",
            "bs(size, df = 5)", "x", "colour", "offset({x})",
        ]  # fmt: skip
        return self.fill(templates, depth=3)

    def formula(self):
        return "y ~ " + " + ".join(self.term() for _ in range(3))
