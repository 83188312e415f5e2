"""The one refusal of what cannot be done on data in parts."""

from service.engine.base.errors import InputError


def too_large(what: str, field: str | None = "dataset_id") -> InputError:
    detail = (
        f"{what} needs all rows in memory, and these do not fit (GLM_MAX_MEMORY_BYTES). Take a "
        "random sample with POST /v1/datasets/sample, and send its id as 'dataset_id'."
    )
    return InputError("too_much_memory", detail, field)
