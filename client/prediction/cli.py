"""Its commands. Heavy imports wait until one runs."""

from study.terminal import command_line

app = command_line()
