"""A Delta table on S3 is reached with boto3's login, endpoint and certificates."""

import ssl
from pathlib import Path

import pytest
import trustme

from tabularmark import DeliveryError
from tabularmark.checkup.places import check_places
from tabularmark.folder import WorkspaceFolder
from tabularmark.settings import S3Settings
from tabularmark.storage import delta, locate, s3_client
from tests.support.feeds import market, parcels
from tests.support.front import Front, s3_error


@pytest.fixture(autouse=True)
def new_clients(monkeypatch):
    monkeypatch.setattr("tabularmark.retries.RETRY_DELAYS", [])
    s3_client.client_for.cache_clear()
    yield
    s3_client.client_for.cache_clear()


def lake(bucket, **terms):
    return market(parcels(1500), {"lake": {"format": "delta", "to": f"s3://{bucket}/out", **terms}})


def of_the_library(front):
    return [request for request in front.requests if "boto" not in request.headers["user-agent"].lower()]


def test_a_private_certificate_authority_is_trusted(folder, bucket, s3_server, monkeypatch):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path("authority.pem")
    monkeypatch.setenv("AWS_CA_BUNDLE", str(Path("authority.pem").absolute()))
    with Front(s3_server.port, tls) as front:
        monkeypatch.setenv("TABULARMARK_S3_ENDPOINT", front.endpoint)
        assert list(lake(bucket).publish("parcels").copies) == ["lake"]
        assert of_the_library(front)


def test_our_session_token_is_not_sent_with_a_buyer_s_profile(folder, front, bucket, monkeypatch):
    Path("logins").write_text("[theirs]\naws_access_key_id = tester\naws_secret_access_key = tester-secret\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(Path("logins").absolute()))
    monkeypatch.setenv("AWS_SESSION_TOKEN", "ours")
    lake(bucket, profile="theirs", endpoint=front.endpoint).publish("parcels")
    assert of_the_library(front)
    assert not any("x-amz-security-token" in sent.headers for sent in of_the_library(front))


@pytest.mark.parametrize("is_locked", [True, False])
def test_uploads_have_a_checksum_where_object_lock_needs_one(folder, front, bucket, s3_server, is_locked):
    name = f"{bucket}-lake"
    s3_server.client.create_bucket(Bucket=name, ObjectLockEnabledForBucket=is_locked)
    lake(name).publish("parcels")
    uploads = [request for request in of_the_library(front) if request.method == "PUT"]
    assert {"x-amz-checksum-sha256" in upload.headers for upload in uploads} == {is_locked}


@pytest.mark.parametrize(
    ("endpoint", "is_fips", "wanted"),
    [
        (None, False, "https://lake.s3.us-west-2.amazonaws.com"),
        (None, True, "https://lake.s3-fips.us-west-2.amazonaws.com"),
        (
            "https://bucket.vpce-1a2b.s3.us-west-2.vpce.amazonaws.com",
            False,
            "https://lake.bucket.vpce-1a2b.s3.us-west-2.vpce.amazonaws.com",
        ),
        ("https://store.example/s3", False, "https://store.example/s3/lake"),
    ],
)
def test_the_endpoint_is_boto3_s(monkeypatch, endpoint, is_fips, wanted):
    """Both questions to the store are answered here, so nothing is sent."""
    monkeypatch.setenv("AWS_USE_FIPS_ENDPOINT", str(is_fips).lower())
    monkeypatch.setattr(delta, "region_of", lambda *_: "us-west-2")
    monkeypatch.setattr(delta, "_may_be_locked", lambda *_: False)
    with delta.logged_in(locate("s3://lake/out", Path(), S3Settings(endpoint=endpoint))) as options:
        assert options["aws_endpoint_url"] == wanted


def test_doctor_and_publish_give_the_store_s_answer_to_the_library(folder, front, bucket):
    workspace = lake(bucket)
    front.before = lambda request: s3_error(403, "ExpiredToken") if request in of_the_library(front) else None
    (check,) = (check for check in check_places(WorkspaceFolder.open(), True) if check.status == "failed")
    assert check.check == "destination of lake"
    assert "ExpiredToken" in check.detail
    with pytest.raises(DeliveryError, match="S3 answered ExpiredToken"):
        workspace.publish("parcels")
