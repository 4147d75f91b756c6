"""What the commands of a coordinator and of a site do alike."""

import sys
from collections.abc import Iterable

import typer

from fedeeg.terminal import confirm, say
from study.network.diagnostics import Finding, problems
from study.network.identity import FingerprintCheck, fingerprint, require_fingerprint


def print_findings(findings: Iterable[Finding]) -> None:
    findings = list(findings)
    for finding in findings:
        say(f"{finding.level:8}{finding.text}")
    raise typer.Exit(2 if problems(findings) else 0)


def typed(question: str) -> str:
    """Empty if there is no terminal, or the user leaves it for later."""
    return typer.prompt(question, "", show_default=False).strip() if sys.stdin.isatty() else ""


def fingerprint_check(told: str | None) -> FingerprintCheck:
    """Against the fingerprint that the user was told, or else by asking them."""

    def check(pem: str, whose: str) -> None:
        if told is not None:
            return require_fingerprint(pem, told, whose=whose)
        say(f"The fingerprint of {whose} is {fingerprint(pem)}.")
        question = "Did they give you the same one by another way, such as the telephone?"
        confirm(question, instead="--fingerprint with the one that they told you")

    return check
