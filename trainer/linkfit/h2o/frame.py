"""H2OFrame: the operations that modelling scripts use, over a pandas frame."""

import operator
import secrets
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from linkfit.data.read import read
from linkfit.h2o.unsupported import unsupported
from linkfit_scorer.errors import NotFoundError, ParameterError
from linkfit_scorer.names import distinct, find_column, quote

_FRAMES: "weakref.WeakValueDictionary[str, H2OFrame]" = weakref.WeakValueDictionary()


def get_frame(frame_id: str) -> "H2OFrame":
    if frame_id not in _FRAMES:
        raise NotFoundError(f"There is no frame {quote(frame_id)}. A frame lives as long as a variable refers to it.")
    return _FRAMES[frame_id]


def _binary(function: Callable[[Any, Any], Any], is_reflected: bool = False) -> Callable[["H2OFrame", Any], Any]:
    def apply(self: "H2OFrame", other: Any) -> "H2OFrame":
        right = other.data.iloc[:, 0] if isinstance(other, H2OFrame) else other
        results = {
            name: function(right, left) if is_reflected else function(left, right) for name, left in self.data.items()
        }
        return H2OFrame.over(
            pd.DataFrame({name: one.astype(int) if one.dtype == bool else one for name, one in results.items()})
        )

    return apply


class H2OFrame:
    """As in H2O, a comparison gives a column of 0 and 1."""

    def __init__(
        self, python_obj: Any = None, destination_frame: str | None = None, column_names: Sequence[str] | None = None,
        column_types: Any = None,
    ) -> None:  # fmt: skip
        data = pd.DataFrame(python_obj)
        if column_names is not None or not hasattr(type(python_obj), "keys"):
            data.columns = column_names or [f"C{j + 1}" for j in range(data.shape[1])]
        self._adopt(
            read(data, **typed(column_types, list(map(str, data.columns)))) if data.size else data, destination_frame
        )

    @classmethod
    def over(cls, data: pd.DataFrame, key: str | None = None) -> "H2OFrame":
        frame = object.__new__(cls)
        frame._adopt(data, key)
        return frame

    def _adopt(self, data: pd.DataFrame, key: str | None) -> None:
        self.data, self.frame_id = data.reset_index(drop=True), key or f"frame_{secrets.token_hex(6)}"
        self.key = self.frame_id
        _FRAMES[self.key] = self

    def as_data_frame(self, use_pandas: bool = True, header: bool = True, use_multi_thread: bool = False) -> Any:
        return (
            self.data.copy(deep=False)
            if use_pandas
            else [self.names] * header + self.data.astype(object).to_numpy().tolist()
        )

    @property
    def names(self) -> list[str]:
        return list(self.data.columns)

    @names.setter
    def names(self, names: Sequence[str]) -> None:
        self.data = self.data.set_axis(list(names), axis=1)

    columns = col_names = names

    def set_names(self, names: Sequence[str]) -> "H2OFrame":
        self.names = names
        return self

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape

    @property
    def nrows(self) -> int:
        return self.shape[0]

    @property
    def ncols(self) -> int:
        return self.shape[1]

    nrow, ncol = nrows, ncols

    @property
    def types(self) -> dict[str, str]:
        return {
            name: {"f": "real", "i": "int", "M": "time"}.get(dtype.kind, "enum")
            for name, dtype in self.data.dtypes.items()
        }

    def asfactor(self) -> "H2OFrame":
        return self.over(read(self.data, categorical=self.names))

    def asnumeric(self) -> "H2OFrame":
        """Levels that are numbers become those numbers; others become their position."""
        return self.over(self.data.apply(_as_numbers))

    def isfactor(self) -> list[bool]:
        return [kind == "enum" for kind in self.types.values()]

    def levels(self) -> list[list[str]]:
        return [column.cat.categories.tolist() if _is_factor(column) else [] for _, column in self.data.items()]

    def relevel(self, y: str) -> "H2OFrame":
        (levels,) = self.levels()
        if y not in levels:
            raise ParameterError(f"There is no level {quote(y)}.")
        return self.over(read(self.data, levels={self.names[0]: [y, *(level for level in levels if level != y)]}))

    def isna(self) -> "H2OFrame":
        return self.over(self.data.isna().astype(int))

    def log(self) -> "H2OFrame":
        return self.over(np.log(self.data))

    def exp(self) -> "H2OFrame":
        return self.over(np.exp(self.data))

    def mean(self) -> list[float]:
        return self.data.mean(numeric_only=True).reindex(self.names).tolist()

    def ifelse(self, yes: Any, no: Any) -> "H2OFrame":
        yes, no = (one.data.iloc[:, 0] if isinstance(one, H2OFrame) else one for one in (yes, no))
        return H2OFrame(np.where(self.data.iloc[:, 0] == 1, yes, no))

    def runif(self, seed: int | None = None) -> "H2OFrame":
        return self.over(pd.DataFrame({"rnd": np.random.default_rng(None if seed == -1 else seed).random(self.nrows)}))

    def split_frame(
        self, ratios: Sequence[float] = (0.75,), destination_frames: Any = None, seed: int | None = None
    ) -> list["H2OFrame"]:
        if not all(ratio > 0 for ratio in ratios) or sum(ratios) >= 1:
            raise ParameterError("ratios must be above 0, with a sum below 1.")
        parts = np.searchsorted(np.cumsum(ratios), self.runif(seed).data["rnd"], side="right")
        return [
            self.over(self.data[parts == k], key)
            for k, key in enumerate(destination_frames or [None] * (len(ratios) + 1))
        ]

    def cbind(self, data: Any) -> "H2OFrame":
        joined = pd.concat([self.data, *(one.data for one in (data if isinstance(data, list) else [data]))], axis=1)
        return self.over(joined.set_axis(distinct(joined.columns), axis=1))

    def rbind(self, data: Any) -> "H2OFrame":
        joined = pd.concat([self.data, *(one.data for one in (data if isinstance(data, list) else [data]))])
        return self.over(read(joined, categorical=[name for name, kind in self.types.items() if kind == "enum"]))

    def drop(self, index: Any) -> "H2OFrame":
        return self.over(self.data.drop(columns=self._columns(index)))

    def head(self, rows: int = 10) -> "H2OFrame":
        return self.over(self.data.head(rows))

    def show(self) -> None:
        print(self.data)

    def summary(self) -> None:
        print(self.data.describe(include="all"))

    describe = summary

    def __getitem__(self, item: Any) -> Any:
        rows, columns = (
            item
            if isinstance(item, tuple)
            else (item, slice(None))
            if isinstance(item, H2OFrame)
            else (slice(None), item)
        )
        data = self.data[self._columns(columns)]
        if isinstance(rows, int) and data.shape[1] == 1:
            return data.iloc[rows, 0]
        return self.over(data.iloc[self._rows(rows)])

    def __setitem__(self, item: Any, value: Any) -> None:
        rows, column = item if isinstance(item, tuple) else (None, item)
        name = self.names[column] if isinstance(column, int) else column
        if isinstance(name, list):
            for one, (_, values) in zip(self._columns(name), value.data.items(), strict=True):
                self.data[one] = values
            return
        value = value.data.iloc[:, 0] if isinstance(value, H2OFrame) else np.nan if value is None else value
        if rows is not None:
            is_chosen = np.isin(np.arange(self.nrows), np.arange(self.nrows)[self._rows(rows)])
            value = self.data[name].mask(is_chosen, value)
        self.data[name] = value

    def _columns(self, item: Any) -> list[str]:
        if isinstance(item, slice):
            return self.names[item]
        return [
            self.names[one] if isinstance(one, int) else find_column(one, self.names)
            for one in ([item] if isinstance(item, str | int) else item)
        ]

    def _rows(self, item: Any) -> Any:
        return (
            (item.data.iloc[:, 0] == 1).to_numpy()
            if isinstance(item, H2OFrame)
            else [item]
            if isinstance(item, int)
            else item
        )

    def __len__(self) -> int:
        return self.nrows

    def __iter__(self) -> Iterator["H2OFrame"]:
        return (self[name] for name in self.names)

    def __bool__(self) -> bool:
        raise ParameterError('A frame is neither true nor false. Use & and | in place of "and" and "or".')

    def __repr__(self) -> str:
        return repr(self.data)

    def __invert__(self) -> Any:
        return self == 0

    def __getattr__(self, name: str) -> Any:
        raise unsupported("H2OFrame", name, "as_data_frame() gives a pandas frame, which the estimators take too.")

    __lt__, __le__, __gt__, __ge__ = map(_binary, (operator.lt, operator.le, operator.gt, operator.ge))
    __eq__, __ne__ = _binary(operator.eq), _binary(operator.ne)  # type: ignore[assignment]
    __and__, __or__ = _binary(np.logical_and), _binary(np.logical_or)
    __add__, __sub__, __mul__, __truediv__, __pow__ = map(
        _binary, (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow)
    )
    __radd__, __rsub__, __rmul__, __rtruediv__ = (
        _binary(one, True) for one in (operator.add, operator.sub, operator.mul, operator.truediv)
    )


def typed(types: Any, names: Sequence[str]) -> dict[str, list[str]]:
    """H2O's column types, as options of `linkfit.read`."""
    by_name = types if isinstance(types, dict) else dict(zip(names, types or (), strict=False))
    return {
        "categorical": [name for name, kind in by_name.items() if kind in ("enum", "factor", "categorical", "string")],
        "numeric": [name for name, kind in by_name.items() if kind in ("numeric", "real", "int")],
    }


def _is_factor(column: Any) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _as_numbers(column: Any) -> Any:
    if not _is_factor(column):
        return column
    values = pd.to_numeric(column.cat.categories, errors="coerce")
    return column.map(
        dict(zip(column.cat.categories, range(len(values)) if values.isna().any() else values, strict=True))
    ).astype(float)
