"""The layouts of the strong-motion networks. Each has `matches`, for a file's first lines, and `channels`."""

from gpufk.problem.loads.files.channel import Channel
from gpufk.problem.loads.files.columns import top_of

from . import afad, cosmos, csmip, cwb, esm, geonet, itaca, knet, smc
from .document import Document

_LAYOUTS = esm, itaca, knet, smc, geonet, cosmos, csmip, cwb, afad  # GeoNet and COSMOS may begin as CSMIP does


def channels_in(text: str) -> list[Channel] | None:
    """The channels of a text, if it has one of the layouts."""
    skipped = len(text[:1000]) - len(text[:1000].lstrip("\n"))
    top = top_of(text, 100 + skipped)[skipped:] + [""] * 100
    layout = next((layout for layout in _LAYOUTS if layout.matches(top)), None)
    return layout.channels(Document(text, skipped)) if layout else None
