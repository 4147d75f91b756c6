"""A model's best known settings on a data set, in <data set>/<model>.toml."""

from pathlib import Path

from study.file import Tables, read_tables


def recipe_for(stated: Tables) -> Tables:
    """Defaults for this study, less those that contradict what it states."""
    model, federation = stated.get("model", {}), stated.get("federation", {})
    wanted = stated["simulation"]["dataset"], model.get("name")
    paths = [p for p in Path(__file__).parent.glob("*/*.toml") if (p.parent.name, p.stem) == wanted]
    # Privacy and a saved model bring their own settings, and one person alone needs more epochs.
    alone = stated["simulation"].get("protocol") == "intra"
    if not paths or "privacy" in stated or "start_from" in model or alone:
        return {}
    recipe = read_tables(paths[0])
    if (
        model.get("norm") == "group"
        or stated.get("signal", {}).get("alignment") == "none"
        or stated.get("adaptation", {}).get("calibration", "whole") != "whole"
    ):
        recipe.pop("adaptation", None)
    own_rounds = "rounds" in federation  # both of these need the recipe's last, calm rounds
    if own_rounds or federation.get("validation"):
        recipe["federation"].pop("average", None)
    if own_rounds or federation.get("strategy", "fedavg") != "fedavg":
        recipe["federation"].pop("momentum", None)
    return recipe
