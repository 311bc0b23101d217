"""A stored record has a schema of its own."""

import dataclasses

import pytest

import linkfit as lf
from linkfit.results import storage
from linkfit.results.schema import KINDS
from tests.support.tables import fit


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.tag)
def test_every_field_in_memory_has_a_place_in_the_schema(kind):
    attributes = {field.name for field in dataclasses.fields(kind.holder)} - {"stored_model", "term_of"}
    assert set(kind.fields.values()) == attributes


@pytest.fixture
def rename_classes():
    names = {kind.holder: kind.holder.__name__ for kind in KINDS}

    def rename():
        for number, holder in enumerate(names):
            holder.__name__ = f"Renamed{number}"

    yield rename
    for holder, name in names.items():
        holder.__name__ = name


def test_renaming_every_class_changes_no_byte_of_a_file(rows, rename_classes):
    model = fit(rows, gam_columns=["u", ["a", "b"]], compute_p_values=True)
    before = model.to_bytes()
    rename_classes()
    assert model.to_bytes() == before
    assert lf.GAM.of(storage.from_bytes(before)).coef() == model.coef()


def test_a_value_outside_the_schema_is_refused_and_not_stored_as_text(rows):
    @dataclasses.dataclass
    class Unknown:
        value: int

    with pytest.raises(lf.LinkfitError, match="no place for a Unknown"):
        storage.to_bytes(fit(rows).record.adding(facts={"extra": Unknown(1)}))


def test_a_setting_from_a_later_release_is_named(rows):
    record = fit(rows).record.adding(given={"family": "zeta"})
    with pytest.raises(lf.ModelFileError, match=r'this release lacks: family cannot be "zeta"'):
        storage.from_bytes(storage.to_bytes(record))
