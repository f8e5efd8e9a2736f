"""The parts of `race.py`: the models, the engines, the verdicts on their draws, and the published figures."""
