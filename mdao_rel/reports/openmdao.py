"""The report among OpenMDAO's own. Every `om.Problem` loads this, so it imports little."""

from typing import Any


def register() -> None:
    from openmdao.utils.reports_system import register_report

    description = "Design, reliability and risk of a problem from Study.build_problem"
    register_report("reliability", _write, description, "Problem", "run_driver", "post")


def _write(problem: Any) -> None:
    if hasattr(problem, "_report_html") and (page := problem._report_html()):
        folder = problem.get_reports_dir(force=True)
        (folder / "reliability.html").write_text(page, encoding="utf-8")
