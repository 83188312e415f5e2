from service.engine.base.arrays import CodeArray, FloatArray

def run(
    kind: int,
    likelihood: tuple[int, int, float],
    bits: int,
    parts: tuple[FloatArray | tuple[CodeArray, int, FloatArray | None], ...],
    start: int,
    stop: int,
    response: FloatArray | None,
    weights: FloatArray | None,
    offset: FloatArray | None,
    coefficients: FloatArray | None,
    vector: FloatArray,
    information: FloatArray | None,
    /,
) -> tuple[float, float, float, float, float]: ...
