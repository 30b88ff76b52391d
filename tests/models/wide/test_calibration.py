"""A few rows of the calibration program, which has exact truths."""

import pytest

from experiments import decoded_calibration

NAMES = ("surface d=3, p=1e-09", "surface, post-selected and cut", "repetition, a rare shortcut")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqed.JaxqedWarning")
@pytest.mark.parametrize("name", NAMES)
def test_error_bars_and_slopes_hold_the_truth(name):
    [case] = [case for case in decoded_calibration.cases(None) if case.name == name]
    report = decoded_calibration.calibrate(case, seeds=6, precision=0.1)
    assert all(check.reliable for check in report.checks if check.where == "home")
    misses = [abs(check.sigmas) for check in report.checks if check.reliable]
    assert max(misses) < 5
    assert sum(miss <= 2 for miss in misses) >= 0.9 * len(misses)
    assert max(map(abs, report.slopes)) < 5
