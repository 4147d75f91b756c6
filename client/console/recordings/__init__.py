"""The pages on what was read, and on people and labels."""

from client.console.recordings import labels, people, recording, sheet, summary

_PARTS = (summary, people, labels, sheet, recording)
VIEWS = {name: view for part in _PARTS for name, view in part.VIEWS.items()}
ACTIONS = {name: action for part in _PARTS for name, action in part.ACTIONS.items()}
