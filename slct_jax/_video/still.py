"""Learns the room from the sum of a video's frames, in which whatever moves is only a smear."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from slct_jax._capture.capture import Capture
from slct_jax._capture.options import Options
from slct_jax._photons.histograms import clean_histograms
from slct_jax._room.find import find_room
from slct_jax._room.room import Room
from slct_jax._video.tracker import Tracker

_LOOKS = (4, 16, 64)  # After so many frames the room is fitted again. Each look halves the noise.


class StillRoom:
    """A tracker that is told of a better room now and then, and compiles nothing for it.

    Attributes:
        tracker: whose results hold no planes, since their number may change.
        fields: the planes, as keywords of a `Surface`.
    """

    def __init__(self, tracker: Tracker, options: Options) -> None:
        """Starts from the room that the tracker was planned with."""
        self.tracker, self._options = dataclasses.replace(tracker, _room={}), options
        self.fields: dict[str, Any] = tracker._room
        self._total: Any = 0.0
        self._frames = 0

    def add(self, capture: Capture, counts: Float[np.ndarray, "*points bin"]) -> None:
        """Takes one more frame's counts, on this capture's points, unless they are dark."""
        if self._frames >= _LOOKS[-1] or not (self._options.planes and (counts > 0).any()):
            return
        self._total, self._frames = self._total + counts, self._frames + 1
        if self._frames not in _LOOKS:
            return
        summed, footage = (
            dataclasses.replace(capture, histograms=self._total),
            self.tracker._footage,
        )
        histograms = clean_histograms(summed, self._options)
        planes = self.fields.get("planes", np.zeros((0, 4)))
        known = Room(planes, np.zeros(len(planes)))
        room = find_room(summed, histograms, float(footage.rig.jitter_seconds), known)
        photon = float(footage.photon)
        room = room._replace(albedo=room.albedo * histograms.photon / (photon * self._frames))
        self.tracker = dataclasses.replace(self.tracker, _footage=footage.in_room(capture, room))
        self.fields = room.fields(photon)
