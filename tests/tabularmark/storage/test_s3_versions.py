"""What is said to be removed from a bucket with versions is gone, or else we say that it remains."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.feeds import market, next_day, parcels, saved
from tests.support.front import s3_error


@pytest.fixture
def versions(front, bucket, s3_server):
    """Calling it lists the keys of which the bucket has any version."""
    s3_server.client.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    return lambda: [item["Key"] for item in s3_server.client.list_object_versions(Bucket=bucket).get("Versions", [])]


def two_releases(bucket):
    table = parcels(1500)
    workspace = market(table, {"acme": {"to": f"s3://{bucket}/out"}}, keep_days=2)
    first = workspace.publish("parcels")
    return workspace, first, lambda: workspace.publish("parcels", saved(next_day(table, 1)))


def test_a_recall_erases_the_versions_also_of_a_file_that_the_buyer_took(folder, versions, bucket, s3_server):
    workspace, first, publish_the_next = two_releases(bucket)
    second = publish_the_next()
    s3_server.client.delete_object(Bucket=bucket, Key=first.copies["acme"].uri.split("/", 3)[3])
    assert workspace.recall("parcels", first.id).copies[0].removed
    assert not [key for key in versions() if first.id in key]
    assert len([key for key in versions() if second.id in key]) == 2


@pytest.mark.parametrize("denied", ["versions", "versionId"])
def test_without_the_right_they_are_said_to_remain_until_it_is_given(folder, versions, front, bucket, denied):
    workspace, first, _ = two_releases(bucket)
    front.before = lambda request: s3_error(403, "AccessDenied") if denied in request.query else None
    (copy,) = workspace.recall("parcels", first.id).copies
    assert not copy.removed
    assert "keeps old versions" in copy.detail
    assert any(first.id in key for key in versions())
    front.before = lambda request: None
    assert workspace.recall("parcels", first.id).copies[0].removed
    assert not [key for key in versions() if first.id in key]


def test_a_bucket_without_versions_needs_no_further_right(folder, front, bucket):
    workspace, first, _ = two_releases(bucket)
    front.before = lambda request: s3_error(403, "AccessDenied") if "versions" in request.query else None
    assert workspace.recall("parcels", first.id).copies[0].removed


def test_a_locked_copy_stays_hidden(folder, bucket, s3_server):
    client, locked = s3_server.client, f"{bucket}-locked"
    client.create_bucket(Bucket=locked, ObjectLockEnabledForBucket=True)
    workspace, first, _ = two_releases(locked)
    key = first.copies["acme"].uri.split("/", 3)[3]
    retention = {"Mode": "COMPLIANCE", "RetainUntilDate": datetime.now(UTC) + timedelta(days=1)}
    client.put_object_retention(Bucket=locked, Key=key, Retention=retention)
    (copy,) = workspace.recall("parcels", first.id).copies
    assert not copy.removed
    assert "only hidden" in copy.detail
    assert key not in s3_server.keys(locked)


@pytest.mark.parametrize("may_erase", [True, False])
def test_keep_days_erases_the_versions_or_warns(folder, versions, front, bucket, monkeypatch, may_erase):
    _, first, publish_the_next = two_releases(bucket)
    monkeypatch.setattr("tabularmark.publishing.removing._DAY_SECONDS", 0)
    front.before = lambda request: None if may_erase or "versionId" not in request.query else s3_error(403, "Denied")
    is_warned = any("keeps old versions" in warning for warning in publish_the_next().warnings)
    assert is_warned == any(first.id in key for key in versions()) == (not may_erase)
