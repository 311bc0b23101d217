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
_TYPE_BY_DTYPE_KIND = {"f": "real", "i": "int", "M": "time"}  # Any other column is an "enum", H2O's word for a factor.


def get_frame(frame_id: str) -> "H2OFrame":
    if frame_id not in _FRAMES:
        raise NotFoundError(f"There is no frame {quote(frame_id)}. A frame lives as long as a variable refers to it.")
    return _FRAMES[frame_id]


def _binary(function: Callable[[Any, Any], Any], is_reflected: bool = False) -> Callable[["H2OFrame", Any], Any]:
    """Make an operator that applies `function` to each column and the other operand. Reflected, it swaps the two."""

    def apply(self: "H2OFrame", other: Any) -> "H2OFrame":
        operand = _first_column(other)
        results = {}
        for name, column in self.data.items():
            result = function(operand, column) if is_reflected else function(column, operand)
            results[name] = result.astype(int) if result.dtype == bool else result
        return H2OFrame.over(pd.DataFrame(results))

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
        if data.size:
            names = list(map(str, data.columns))
            data = read(data, **type_options(column_types, names))
        self._adopt(data, destination_frame)

    @classmethod
    def over(cls, data: pd.DataFrame, key: str | None = None) -> "H2OFrame":
        """Wrap a pandas frame as it is, without reading its columns again."""
        frame = object.__new__(cls)
        frame._adopt(data, key)
        return frame

    def _adopt(self, data: pd.DataFrame, key: str | None) -> None:
        self.data = data.reset_index(drop=True)
        self.frame_id = key or f"frame_{secrets.token_hex(6)}"
        self.key = self.frame_id
        _FRAMES[self.key] = self

    def as_data_frame(self, use_pandas: bool = True, header: bool = True, use_multi_thread: bool = False) -> Any:
        if use_pandas:
            return self.data.copy(deep=False)
        rows = self.data.astype(object).to_numpy().tolist()
        return [self.names, *rows] if header else rows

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

    nrow = nrows
    ncol = ncols

    @property
    def types(self) -> dict[str, str]:
        return {name: _TYPE_BY_DTYPE_KIND.get(dtype.kind, "enum") for name, dtype in self.data.dtypes.items()}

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
        order = [y, *(level for level in levels if level != y)]
        return self.over(read(self.data, levels={self.names[0]: order}))

    def isna(self) -> "H2OFrame":
        return self.over(self.data.isna().astype(int))

    def log(self) -> "H2OFrame":
        return self.over(np.log(self.data))

    def exp(self) -> "H2OFrame":
        return self.over(np.exp(self.data))

    def mean(self) -> list[float]:
        return self.data.mean(numeric_only=True).reindex(self.names).tolist()

    def ifelse(self, yes: Any, no: Any) -> "H2OFrame":
        return H2OFrame(np.where(_first_column(self) == 1, _first_column(yes), _first_column(no)))

    def runif(self, seed: int | None = None) -> "H2OFrame":
        generator = np.random.default_rng(None if seed == -1 else seed)
        return self.over(pd.DataFrame({"rnd": generator.random(self.nrows)}))

    def split_frame(
        self, ratios: Sequence[float] = (0.75,), destination_frames: Any = None, seed: int | None = None
    ) -> list["H2OFrame"]:
        if not all(ratio > 0 for ratio in ratios) or sum(ratios) >= 1:
            raise ParameterError("ratios must be above 0, with a sum below 1.")
        parts = np.searchsorted(np.cumsum(ratios), self.runif(seed).data["rnd"], side="right")
        keys = destination_frames or [None] * (len(ratios) + 1)
        return [self.over(self.data[parts == part], key) for part, key in enumerate(keys)]

    def cbind(self, data: Any) -> "H2OFrame":
        joined = pd.concat([self.data, *_pandas_frames(data)], axis=1)
        return self.over(joined.set_axis(distinct(joined.columns), axis=1))

    def rbind(self, data: Any) -> "H2OFrame":
        joined = pd.concat([self.data, *_pandas_frames(data)])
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
        """The item is [rows, columns], or a frame of 0 and 1 that picks rows, or else columns."""
        rows: Any = slice(None)
        columns: Any = slice(None)
        if isinstance(item, tuple):
            rows, columns = item
        elif isinstance(item, H2OFrame):
            rows = item
        else:
            columns = item
        data = self.data[self._columns(columns)]
        if isinstance(rows, int) and data.shape[1] == 1:
            return data.iloc[rows, 0]
        return self.over(data.iloc[self._rows(rows)])

    def __setitem__(self, item: Any, value: Any) -> None:
        rows, column = item if isinstance(item, tuple) else (None, item)
        name = self.names[column] if isinstance(column, int) else column
        if isinstance(name, list):
            for target, (_, values) in zip(self._columns(name), value.data.items(), strict=True):
                self.data[target] = values
            return
        value = np.nan if value is None else _first_column(value)
        if rows is not None:
            positions = np.arange(self.nrows)
            is_chosen = np.isin(positions, positions[self._rows(rows)])
            value = self.data[name].mask(is_chosen, value)
        self.data[name] = value

    def _columns(self, item: Any) -> list[str]:
        """Name the columns that a slice, a name, a position or a list of those picks."""
        if isinstance(item, slice):
            return self.names[item]
        columns = [item] if isinstance(item, str | int) else item
        return [
            self.names[column] if isinstance(column, int) else find_column(column, self.names) for column in columns
        ]

    def _rows(self, item: Any) -> Any:
        """Turn a choice of rows into what `iloc` takes."""
        if isinstance(item, H2OFrame):
            return (_first_column(item) == 1).to_numpy()
        return [item] if isinstance(item, int) else item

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

    __lt__ = _binary(operator.lt)
    __le__ = _binary(operator.le)
    __gt__ = _binary(operator.gt)
    __ge__ = _binary(operator.ge)
    __eq__ = _binary(operator.eq)  # type: ignore[assignment]
    __ne__ = _binary(operator.ne)  # type: ignore[assignment]
    __and__ = _binary(np.logical_and)
    __or__ = _binary(np.logical_or)
    __add__ = _binary(operator.add)
    __sub__ = _binary(operator.sub)
    __mul__ = _binary(operator.mul)
    __truediv__ = _binary(operator.truediv)
    __pow__ = _binary(operator.pow)
    __radd__ = _binary(operator.add, is_reflected=True)
    __rsub__ = _binary(operator.sub, is_reflected=True)
    __rmul__ = _binary(operator.mul, is_reflected=True)
    __rtruediv__ = _binary(operator.truediv, is_reflected=True)


def type_options(types: Any, names: Sequence[str]) -> dict[str, list[str]]:
    """Turn H2O's column types, by name or in the order of `names`, into options of `linkfit.read`."""
    by_name = types if isinstance(types, dict) else dict(zip(names, types or (), strict=False))
    return {
        "categorical": [name for name, kind in by_name.items() if kind in ("enum", "factor", "categorical", "string")],
        "numeric": [name for name, kind in by_name.items() if kind in ("numeric", "real", "int")],
    }


def _first_column(operand: Any) -> Any:
    """As an operand, a frame stands for its first column. Any other value stands for itself."""
    return operand.data.iloc[:, 0] if isinstance(operand, H2OFrame) else operand


def _pandas_frames(frames: Any) -> list[pd.DataFrame]:
    return [frame.data for frame in frames] if isinstance(frames, list) else [frames.data]


def _is_factor(column: Any) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _as_numbers(column: Any) -> Any:
    if not _is_factor(column):
        return column
    levels = column.cat.categories
    parsed = pd.to_numeric(levels, errors="coerce")
    numbers = range(len(levels)) if parsed.isna().any() else parsed
    return column.map(dict(zip(levels, numbers, strict=True))).astype(float)
