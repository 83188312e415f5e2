from service.engine.base.arrays import CodeArray, FloatArray

def run(
    kind: int,
    likelihood: tuple[int, int, float],
    bits: int,
    parts: tuple[FloatArray | tuple[CodeArray, int, FloatArray | None], ...],
    start: int,
    stop: int,
    fits: tuple[tuple[FloatArray | None, ...], ...],
    /,
) -> list[tuple[float, float, float, float, float]]:
    """Each fit is its response, weights, offset, coefficients, and the two arrays to fill.

    Two more, if given, get each row's score and weight instead.
    """

def level_pass(*arguments: object) -> tuple[float, float, float, float]: ...
def cubics(
    knots: object,
    pieces: object,
    x: object,
    out: object,
    shape: tuple[int, ...],
    start: int,
    stop: int,
    /,
) -> None: ...
