"""Datasets, models, jobs, and the blobs that they hold."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _required(**kinds: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name, kind in kinds.items()]


def _create_entries(name: str, *own: sa.Column[Any]) -> None:
    op.create_table(
        name,
        sa.Column("number", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        *_required(id=sa.String(32), owner=sa.String(128), created_at=sa.Double, format=sa.Integer),
        *own,
    )
    op.create_index(f"{name}_by_id", name, ["id"], unique=True)
    op.create_index(f"{name}_by_owner", name, ["owner", "number"])


def upgrade() -> None:
    _create_entries("datasets", *_required(description=sa.Text))
    _create_entries("models", *_required(description=sa.Text))
    _create_entries(
        "jobs",
        *_required(analysis=sa.String(64), status=sa.String(16), seed=sa.BigInteger),
        *(sa.Column(name, sa.String(64)) for name in ("idempotency_key", "fingerprint")),
        *_required(done=sa.Integer, total=sa.Integer, deaths=sa.Integer, seconds=sa.Double),
        sa.Column("lease", sa.String(32)),
        sa.Column("lease_holder", sa.Text),
        *(sa.Column(name, sa.Double) for name in ("lease_until", "started_at", "finished_at")),
        sa.Column("error", sa.Text),
    )
    op.create_index("jobs_by_key", "jobs", ["owner", "idempotency_key"], unique=True)
    op.create_index("jobs_by_status", "jobs", ["status", "number"])
    op.create_table(
        "blobs",
        *_required(id=sa.String(32), size=sa.BigInteger, created_at=sa.Double),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "pieces",
        *_required(blob=sa.String(32), start=sa.BigInteger, content=sa.LargeBinary),
        sa.PrimaryKeyConstraint("blob", "start"),
        sa.ForeignKeyConstraint(["blob"], ["blobs.id"], ondelete="CASCADE"),
    )
    op.create_table(
        "parts",
        *_required(holder=sa.String(32), role=sa.String(128), blob=sa.String(32)),
        sa.PrimaryKeyConstraint("holder", "role"),
        sa.ForeignKeyConstraint(["blob"], ["blobs.id"]),
    )
    op.create_index("parts_by_blob", "parts", ["blob"])
    if op.get_bind().dialect.name == "postgresql":
        # Doubles hardly compress, and trying costs more time than the write.
        op.execute("ALTER TABLE pieces ALTER COLUMN content SET STORAGE EXTERNAL")
