"""Claims, fencing, attempts and cancelling, on SQLite and on PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import text

from sipmark.errors import UnavailableError
from sipmark.jobs.kinds import Made, Outcome, Priority
from sipmark.ledger import copies
from sipmark.ledger.queue import batches, dispatching, leases, results
from sipmark.ledger.values import now
from sipmark.records import Status


def claim(ledger, jobs, worker="w", seconds=600, pid=1):
    with ledger.write() as db:
        return leases.claim(db, jobs, worker, pid, seconds)


def finish(ledger, lease, outcome):
    with ledger.write() as db:
        return bool(leases.finish(db, [leases.JobRun(lease, outcome, now(), 0.1)]))


def marked(sha256):
    return Outcome(Status.MARKED, result=Made(sha256, ("grid",)))


def sweep(ledger, attempts=3):
    with ledger.write() as db:
        return [
            dispatching.take_back(db, job, "It died.", attempts) for job in dispatching.lapsed(db)
        ]


def take(ledger, room=100, batch=None, priority=Priority.CATALOGUE):
    with ledger.write() as db:
        return dispatching.take(db, priority, room, batch)


def result(ledger, job):
    with ledger.read() as db:
        return results.of_job(db, job).result.as_json()


def test_each_job_goes_to_one_of_many_claimants(ledger, enter):
    jobs = enter(60)
    with ThreadPoolExecutor(6) as pool:
        won = pool.map(lambda n: claim(ledger, jobs[n * 5 : n * 5 + 35], f"w{n}"), range(6))
    assert sorted(lease.job for leases_ in won for lease in leases_) == jobs


def test_each_job_is_sent_by_one_of_many_dispatchers(ledger, enter):
    jobs = enter(200)
    with ThreadPoolExecutor(4) as pool:
        taken = [bundle for got in pool.map(lambda _: take(ledger, 2), range(4)) for bundle in got]
    assert sorted(job for bundle in taken + take(ledger) for job in bundle) == jobs


def test_a_worker_that_wakes_late_changes_nothing(ledger, enter):
    jobs = enter()
    [stale] = claim(ledger, jobs, "sleeper", seconds=-1)
    assert sweep(ledger) == [Status.QUEUED]
    [fresh] = claim(ledger, jobs, "successor")
    assert fresh.request.number == stale.request.number

    assert not finish(ledger, stale, Outcome(Status.FAILED, "late"))
    assert finish(ledger, fresh, marked("fresh"))
    assert not finish(ledger, stale, marked("stale"))
    assert claim(ledger, jobs) == []
    with ledger.read() as db:
        assert copies.by_number(db, fresh.request.number).sha256 == "fresh"


def test_only_its_holder_renews_a_lease(ledger, enter):
    kept, lost = enter(2)
    claim(ledger, [kept], "a", seconds=-1), claim(ledger, [lost], "b", seconds=-1)
    with ledger.write() as db:
        dispatching.renew(db, "a", [kept, lost], 600)
        assert [job.job for job in dispatching.lapsed(db)] == [lost]


def test_a_job_that_crashed_travels_alone_and_is_set_aside_with_its_master(ledger, enter):
    first, second, third = enter(3)
    innocent, *_ = enter(9, "b")
    claim(ledger, [first], seconds=-1)
    sweep(ledger, attempts=2)
    assert take(ledger)[:2] == [[first], [second, third]]

    claim(ledger, [first], seconds=-1)
    assert sweep(ledger, attempts=2) == [Status.FAILED]
    assert [result(ledger, job)["reason"] for job in (first, third)] == ["Set aside. It died."] * 2
    assert result(ledger, innocent)["status"] == "queued"
    with ledger.write() as db:
        assert batches.retry(db, None) == 3
    assert take(ledger) == [[first], [second], [third]]


def test_an_outage_is_waited_out_before_the_next_try(ledger, enter, monkeypatch):
    monkeypatch.setattr(leases, "back_off", lambda *_, **__: 600.0)
    jobs = enter()
    finish(ledger, *claim(ledger, jobs), Outcome(Status.QUEUED, "The store is away."))
    assert (take(ledger), claim(ledger, jobs)) == ([], [])
    waiting = result(ledger, jobs[0])
    assert (waiting["status"], waiting["reason"]) == ("queued", "The store is away.")


def test_cancelling_lets_running_jobs_finish_but_not_queue_again(ledger, enter):
    jobs = enter(4)
    [finishing], [dying] = claim(ledger, jobs[:1]), claim(ledger, jobs[1:2], "b", seconds=-1)
    with ledger.write() as db:
        assert batches.cancel(db, dying.batch) == 2
    finish(ledger, finishing, marked("done"))
    sweep(ledger)
    with ledger.read() as db:
        summary = batches.summary(db, dying.batch)
    assert (summary.state, summary.counts) == ("cancelled", {"marked": 1, "cancelled": 3})
    assert claim(ledger, jobs) == []


def test_bundles_keep_to_the_window_and_start_on_different_masters(ledger, enter):
    a, b = enter(20, "a"), enter(40, "b")
    assert take(ledger, room=3) == [a[:16], b[:16], a[16:]]
    with ledger.write() as db:
        assert dispatching.overdue(db, dict.fromkeys(Priority, 600), None) == []
        dispatching.put_back(db, dispatching.overdue(db, {Priority.CATALOGUE: -1}, None))
    assert take(ledger, room=1) == [a[:16]]


def test_a_held_batch_is_left_to_its_own_dispatcher(ledger, enter):
    held, free = enter(1, "a", hold=600), enter(1, "b")
    assert take(ledger) == [free]
    assert take(ledger, batch=1) == [held]


def test_large_masters_are_prepared_first(ledger, enter):
    jobs = [enter(title=title) for title in "abcd"]
    with ledger.write() as db:
        db.execute(text("UPDATE masters SET size = 1000 * id WHERE id > 2"))
    assert take(ledger) == [jobs[3], jobs[2], jobs[0], jobs[1]]


def test_a_worker_left_running_through_a_migration_claims_nothing(ledger, enter):
    jobs = enter()
    # 0.1.0 and 0.2.0 do not ask for the revision. This is the part of their claim that fails.
    with pytest.raises(UnavailableError, match="pid"), ledger.write() as db:
        db.execute(text("UPDATE jobs SET status = 'running', pid = 1"))
    with ledger.write() as db:
        db.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(UnavailableError, match="moved to revision 9999"):
        claim(ledger, jobs)
    assert take(ledger) == [jobs]
