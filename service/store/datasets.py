"""One owner's datasets."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from service.analyses.core.results import caveats
from service.data import Dataset
from service.data.combining import Member, combined
from service.data.parted import PartedDataset
from service.data.survey import Survey
from service.engine.base.deadline import checked
from service.engine.base.errors import InputError, Notice, listing
from service.store.collections import Collection
from service.store.entries import Entry
from service.store.errors import NotFound
from service.store.forms import Gone, Segments, dataset_form
from service.store.stored_data import DataReader, WholePart

MOST_MEMBERS = 10_000
_MOST_ROWS = 2**31 - 1
"""The last row that a page's `offset` can name."""


class Datasets(Collection):
    def add(self, dataset: Dataset, about: Mapping[str, Any], name: str | None = None) -> Entry:
        """With the description that the routes give of it, and `about` besides."""
        survey = Survey.of(dataset)
        description = {**about, **description_of(dataset, survey)}
        return self.put({"data": dataset_form(dataset, survey)}, description, name)

    def link(
        self, source: str, path: str, about: Mapping[str, Any], name: str | None = None
    ) -> Entry:
        """A dataset of the Parquet files that are now at this path of a source."""
        from service.data import stored  # loads pyarrow
        from service.data.manifest import Manifest
        from service.sources import describing, linking

        linked = linking.make_link(self.store.sources.place(source, self._granted, "source"), path)
        dataset, link, survey = linked.dataset, linked.link, describing.survey(linked)
        form = Manifest(
            stored.about(dataset), dataset.names, link.numbers, survey.shown, link=link.form()
        )
        data = Segments(form.segments(0))
        return self.put({"data": data}, {**about, **description_of(dataset, survey)}, name)

    @property
    def _granted(self) -> tuple[str, ...]:
        return self.store.sources.granted(self.owner)

    def combine(
        self, ids: Sequence[str], about: Mapping[str, Any], name: str | None = None
    ) -> Entry:
        """A dataset of all their rows. It holds their blobs, so they may be deleted."""
        try:
            return self._combine(ids, about, name)
        except (Gone, NotFound):
            for one in ids:
                try:
                    self.row(one)
                except NotFound:
                    raise NotFound("dataset", one, "dataset_ids") from None
            raise

    def _combine(self, ids: Sequence[str], about: Mapping[str, Any], name: str | None) -> Entry:
        from service.data import stored  # loads pyarrow
        from service.data.manifest import Manifest

        found = {one: self._member(one) for one in checked(dict.fromkeys(ids))}
        n_members = sum(len(found[one][1]) for one in ids)
        if n_members > MOST_MEMBERS or sum(found[x][0].dataset.n_rows for x in ids) > _MOST_ROWS:
            detail = (
                f"A combination can hold {MOST_MEMBERS:,} uploads, counting those inside other "
                f"combinations, and {_MOST_ROWS:,} rows. Combine fewer."
            )
            raise InputError("too_many_rows", detail, "dataset_ids")
        listed = [member for one in ids for member in found[one][1]]
        blobs = Counter(member["blob"] for member in listed)
        dataset, survey = combined([found[one][0] for one in ids])
        repeated = [x for x, (_, own) in found.items() if any(blobs[y["blob"]] > 1 for y in own)]
        if repeated:
            message = f"The rows of these datasets are in it more than once: {listing(repeated)}."
            dataset = replace(dataset, notices=(Notice("repeated_rows", message),))
        numbers = sorted(dataset.numbers)
        form = Manifest(stored.about(dataset), dataset.names, numbers, survey.shown, members=listed)
        data = Segments(form.segments(0), tuple(blobs))
        return self.put({"data": data}, {**about, **description_of(dataset, survey)}, name)

    def _member(self, dataset_id: str) -> tuple[Member, list[dict[str, Any]]]:
        data, reader = self.parts(dataset_id)["data"], DataReader(self.store, granted=self._granted)
        dataset = reader.form(data.blob)
        if isinstance(dataset, Dataset):
            # Described anew, since an earlier release may have read it otherwise; and not held.
            columns = dataset.describe()
            parted = PartedDataset.like(dataset, [WholePart(reader, data.blob, dataset.n_rows)])
        else:
            columns, opened = self.get(dataset_id).description["columns"], reader.open(data)
            assert isinstance(opened, PartedDataset)
            parted = opened
        member = Member(dataset_id, parted, {column["name"]: column for column in columns})
        return member, reader.members(data, member.blank)


def description_of(dataset: Dataset, survey: Survey) -> dict[str, Any]:
    return {
        "n_rows": dataset.n_rows,
        "n_columns": len(dataset.names),
        "columns": survey.columns,
        "read_as": dict(dataset.read_as),
        "warnings": caveats((*dataset.notices, *survey.doubts)),
    }
