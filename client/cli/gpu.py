"""The command with which a GPU's owner checks it."""

from fedeeg.errors import InputError, abridge
from fedeeg.terminal import CommandLine, say

app = CommandLine()


@app.command(name="check-gpu")
def check_gpu() -> None:
    """Check that each network trains on this GPU as it does on the CPU, and show the speed-up.

    It takes about a minute, and needs no recording. A gradient may differ by 2% in float32, and by
    60% in bfloat16, whose rounding is that coarse. The exit status is 2 if a network disagrees.
    """
    from client.learning.device import device_in_words, why_no_gpu
    from client.learning.gpu_check import check_networks
    from models.registry import MODELS

    if why := why_no_gpu():
        raise InputError(f"There is nothing to check: {why}")
    say(f"One training step on {device_in_words('cuda')}, beside one core of the CPU:")
    say(f"{'Network':<15}{'Mode':<10}{'Difference':>10}{'Speed-up':>10}")
    failed = []
    for check in check_networks(MODELS, "cuda"):
        figures = f"{check.difference:>10.2%}{check.speed_up:>9.1f}×"
        verdict = f"FAILS: {check.failure}" if check.failure else "DISAGREES" * (not check.agrees)
        say(f"{check.network:<15}{check.mode:<10}{figures * (not check.failure)}  {verdict}")
        failed += [check] * (not check.agrees)
    if failed:
        only_mixed = all(check.mode == "bfloat16" for check in failed)
        remedy = 'Set training.precision = "float32"' if only_mixed else "Give --device cpu"
        names = abridge(dict.fromkeys(check.network for check in failed))
        raise InputError(f"This GPU does not agree with the CPU on {names}. {remedy} for those.")
    say("Every network agrees with the CPU.")
