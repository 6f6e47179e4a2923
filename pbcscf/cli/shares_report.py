"""The shares of α and β as text. Each share is a tensor, and is shown by its part along the whole."""

from collections.abc import Iterator

import numpy as np

from pbcscf._types import Array
from pbcscf.cli.derived import symbols_of
from pbcscf.cli.report import table
from pbcscf.results.stored import StoredResult
from pbcscf.system.species import SHELL_NAMES

_MOST_ATOMS = 40  # rows of a table; the result file has all


def percentages(result: StoredResult, by: str) -> dict[str, Array]:
    """By the symbol of each tensor that is not zero: the projection of each share on it, in per cent."""
    found, higher = {}, "d" if "d_pm_per_v" in result else "β"
    for name, symbol in (("alpha", "α"), ("beta", higher)):
        whole = result.get(f"{name}_au")
        if whole is not None and np.linalg.norm(whole) > 1e-5 * np.linalg.norm(result.alpha):
            found[symbol] = 100 * np.tensordot(result[f"{name}_by_{by}_au"], whole, whole.ndim) / np.vdot(whole, whole)
    return found


def by_element(result: StoredResult) -> Iterator[tuple[str, dict[str, Array]]]:
    """Each element's percentages [l]."""
    symbols, shares = np.array(symbols_of(result)), percentages(result, "shell")
    for symbol in dict.fromkeys(symbols.tolist()):
        yield symbol, {name: values_al[symbols == symbol].sum(axis=0) for name, values_al in shares.items()}


def shares_report(result: StoredResult) -> str:
    symbols, parts = symbols_of(result), []
    for name, shares_al in percentages(result, "shell").items():
        rows = {f"all {symbol}": shares[name] for symbol, shares in by_element(result)}
        if len(rows) < len(symbols) <= _MOST_ATOMS:
            rows |= {f"{symbol}{atom + 1}": shares_al[atom] for atom, symbol in enumerate(symbols)}
        values = np.array([[row.sum(), *row] for row in rows.values()]).round(1)
        columns = ["whole", *SHELL_NAMES[: shares_al.shape[1]]]
        parts.append(table(f"Shares of {name} by atom and shell / %", values, columns, list(rows), "9.1f"))
    return "\n\n".join(parts)
