"""pbcscf report: the text and the pictures of a run again, from its result file."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pbcscf.cli.report import counterpoise_report, gradient_report, ground_report
from pbcscf.cli.response_report import excitation_report, response_report
from pbcscf.cli.spectrum_report import spectrum_report
from pbcscf.cli.vibration_report import vibration_report
from pbcscf.errors import InputError
from pbcscf.results.result_file import write_json
from pbcscf.results.stored import StoredResult, read_result

_log = logging.getLogger(__name__)
_PARTS: dict[str, Callable[[StoredResult], str]] = {
    "alpha_au": response_report,
    "optical_settings": spectrum_report,
    "frequencies_per_cm": vibration_report,
    "excitation_energies_ev": excitation_report,
    "interaction_energy_hartree": counterpoise_report,
}
"""By the key that shows that a result has this part."""


def whole_report(result: StoredResult) -> str:
    parts = ["The run had not finished when it wrote this file."] * bool(result.get("partial"))
    parts += [f"WARNING: {warning.message}" for warning in result.warnings]
    parts += [ground_report(result), gradient_report(result)]
    if "relaxation_steps" in result:
        parts.append(
            f"The structure is {'' if result.converged else 'NOT '}relaxed after {result.relaxation_steps} steps."
        )
    parts += [report_of(result) for key, report_of in _PARTS.items() if key in result]
    return "\n\n".join(filter(None, parts))


def draw(path: str | Path, result: StoredResult, is_tuning: bool = False) -> None:
    """What --plot draws for the command that gave this result; or what --tuning-plot does."""
    from pbcscf.cli import optics_plots, plots, vibration_plot  # matplotlib is slow to import

    if "band_energies_ev" in result:
        plots.plot_bands(path, result)
    elif "relaxation_energies_ev" in result:
        plots.plot_relaxation(path, result)
    elif "frequencies_per_cm" in result and not is_tuning:
        vibration_plot.plot_vibrations(path, result)
    elif "optical_settings" in result:
        optics_plots.plot_spectrum(path, result)
    elif "alpha_by_shell_au" in result and not is_tuning:
        optics_plots.plot_shares(path, result)
    else:
        plots.plot_run(path, result)


def report(options: Mapping[str, Any]) -> None:
    result = read_result(path := options["result"])
    if "tuning_plot" in options and "dispersion_epsilon" not in result:
        raise InputError(f"{path} holds no dispersion curve, which --tuning-plot needs. Leave that out.")
    if "json" in options:
        write_json(options["json"], result)
    try:
        _log.info("\n%s", whole_report(result))
        for name in sorted(options.keys() & {"plot", "tuning_plot"}):
            draw(options[name], result, name == "tuning_plot")
    except InputError:
        raise
    except (LookupError, AttributeError, TypeError, ValueError, ArithmeticError) as error:
        raise InputError(f"The result {path} is damaged ({error}). Give the file as it was written.") from None
