"""Why sweeping stops short. None of these leaves the package."""


class Stuck(Exception):
    """The sweeps cannot go on from here. The argument says why, as part of a sentence."""


class Hopeless(Stuck):
    """Another start would fare no better."""


class Outgrown(Exception):
    """The iterate is far larger than the sizes that it is measured in."""
