"""Puts `init`'s questions: one by one on a terminal, or else all at once with a command to run."""

import contextlib
import os
import re
import shlex
import sys
from collections.abc import Callable, Sequence

from shadowprice.configure.init.plan import Plan
from shadowprice.configure.init.roles import COLUMN, Flag, Question, as_words, read_flag
from shadowprice.configure.init.sample import Sample
from shadowprice.errors import UsageError
from shadowprice.formats.text.escaping import printable

_SHOWN_COLUMNS, _WIDEST = 200, 44


class Interview:
    """`plan` is tried afresh after each answer, so the flags at the end give the very same plan."""

    def __init__(
        self,
        plan: Callable[[Sequence[Flag]], Plan],
        log: Sample,
        machines: Sample | None,
        command: Sequence[str],
    ) -> None:
        self._plan, self._log, self._machines, self._command = plan, log, machines, command
        self._shown: list[Sample] = []

    def settle(self, given: Sequence[Flag], *, on_terminal: bool) -> Plan:
        """Raises `UsageError` if a question is left with no one to answer it."""
        flags, unanswered = list(given), 0
        while True:
            try:
                plan = self._plan(flags)
                break
            except Question as question:
                self._show(question)
                answer = self._listen(question, flags) if on_terminal else None
                if answer is None:
                    on_terminal, unanswered = False, unanswered + 1
                    answer = question.choices[0].flags
                flags += answer
        if unanswered:
            tell(
                "",
                "This command takes the first choice each time. Change what is wrong, and run it:",
            )
        elif len(flags) > len(given):
            tell("", "To do the same again with no questions:")
        else:
            return plan
        tell(f"  {shell_line([*self._command, *as_words(flags)])}", "")
        if self._log.source == "-":
            tell("Pipe the log into it, as before.")
        if unanswered:
            raise UsageError("the files do not show what their columns mean, so nothing is written")
        return plan

    def _show(self, question: Question) -> None:
        sample = self._log if question.blank.option == COLUMN else self._machines
        if sample and sample not in self._shown:
            self._shown.append(sample)
            _show_columns(sample)
        tell("", question.text)
        _tell_table(
            [
                (f"{number:>2}. {' '.join(map(str, choice.flags))}", choice.about)
                for number, choice in enumerate(question.choices, 1)
            ]
        )

    def _listen(self, question: Question, flags: list[Flag]) -> Sequence[Flag] | None:
        """None once there is no more input."""
        while True:
            print("Numbers or column names, or Enter for 1: ", end="", file=sys.stderr, flush=True)
            if not (line := sys.stdin.readline()):
                tell("")
                return None
            try:
                answer = self._read(question, line.strip() or "1")
                with contextlib.suppress(Question):
                    self._plan([*flags, *answer])
                return answer
            except UsageError as error:
                tell(str(error))

    def _read(self, question: Question, line: str) -> list[Flag]:
        count = len(question.choices)
        if re.fullmatch(r"[0-9]{1,4}([ ,]+[0-9]{1,4})*", line):
            numbers = list(map(int, re.findall("[0-9]+", line)))
            if not all(1 <= number <= count for number in numbers):
                raise UsageError(f"the choices are 1 to {count}; a column by number is such as #4")
            return [flag for number in numbers for flag in question.choices[number - 1].flags]
        blank = question.blank
        sample = self._log if blank.option == COLUMN else self._machines
        if sample and sample.named(line):
            return [blank._replace(column=line)]
        parts = [part.strip() for part in line.split("," if "," in line else None)]
        return [
            read_flag(blank.option, part) if "=" in part else blank._replace(column=part)
            for part in parts
        ]


def tell(*lines: str) -> None:
    """On standard error, since the config may go to standard output."""
    for line in lines:
        print(printable(line), file=sys.stderr)


def shell_line(words: Sequence[str]) -> str:
    return " ".join(map(_shell_word, words))


def _shell_word(word: str) -> str:
    """Control characters must not reach the terminal, but the shell must get them."""
    if word.isprintable():
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"


def _show_columns(sample: Sample) -> None:
    if sample.has_header:
        tell("", f"The columns of {sample.source}, with some of their values:")
    else:
        tell("", f"{sample.source} has no header, so its columns go by number:")
    _tell_table([(column.name, column.examples) for column in sample.columns[:_SHOWN_COLUMNS]])
    if len(sample.columns) > _SHOWN_COLUMNS:
        tell(f"  and {len(sample.columns) - _SHOWN_COLUMNS:,} more")


def _tell_table(rows: list[tuple[str, str]]) -> None:
    width = min(max(len(left) for left, _ in rows), _WIDEST)
    tell(*(f"  {left:<{width}}  {right}".rstrip() for left, right in rows))
