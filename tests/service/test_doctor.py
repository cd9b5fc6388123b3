"""Each fault is named once, with its remedy."""

import shutil

from sipmark.ledger import schema
from sipmark_scheduler.operations.audit_reports import conclude_ended
from tests.support.batches import audit, mark
from tests.support.doctor import checks, faults
from tests.support.waiting import eventually


def test_a_new_home_is_sound_and_stays_empty(sipmark):
    assert {row["status"] for row in sipmark.rows("doctor")} == {"ok", "skipped"}
    assert list(sipmark.home.iterdir()) == []


def test_servers_out_of_reach_are_told_once_and_without_passwords(sipmark, tmp_path):
    ran = sipmark.run(
        *("doctor", "--json"),
        code=3,
        database_url=f"postgresql://user:hush@/ledger?host={tmp_path}",
        broker_url=f"redis+socket://:hush@{tmp_path}/none",
    )
    assert [row["check"] for row in ran.rows if row["status"] == "failed"] == ["ledger", "broker"]
    assert "hush" not in ran.stdout + ran.stderr


def test_faults_of_an_installation(sipmark, book, tmp_path, monkeypatch):
    system = sipmark.system
    [copy] = mark(system, [book], tmp_path / "out")
    assert faults(sipmark) == {}
    assert faults(sipmark, window=0) == {"settings": "failed"}
    assert faults(sipmark, home=book) == {"home": "failed"}
    assert faults(sipmark, store=str(tmp_path / "another")) == {"store": "failed"}
    assert faults(sipmark, roots=str(tmp_path / "none")) == {"streams": "warning"}
    with monkeypatch.context() as patch:
        patch.setenv("SIPMARK_AUDIT_CRON", "at night")
        assert faults(sipmark) == {"audits": "failed"}

    shutil.rmtree(tmp_path / "out"), audit(system), conclude_ended(system)
    (key := system.keyring.path(copy["key_id"])).chmod(0o644)
    assert faults(sipmark) == {"key": "warning", "audits": "warning"}
    key.unlink(), schema.migrate(system.ledger, "0001")
    assert faults(sipmark) == {"ledger": "warning", "key": "failed"}


def test_a_service_with_nobody_at_work(deployed):
    assert faults(deployed) == {"scheduler": "warning", "workers": "warning"}
    assert faults(deployed, "worker") == {}
    assert faults(deployed, "scheduler") == {"scheduler": "failed"}


def test_the_audit_schedule_is_the_schedulers_and_not_the_shells(deployed):
    assert "02:00 UTC" in (deployed.system and checks(deployed)["audits"]["detail"])
    deployed.start("scheduler", audit_cron="30 14 * * *", audit_timezone="Asia/Tokyo")
    eventually(lambda: "05:30 UTC (by the scheduler's" in checks(deployed)["audits"]["detail"])
