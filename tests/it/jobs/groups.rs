//! Groups: the final command comes once, however the members end.

use cqrs_core::transport::{Claim, Outgoing, Verdict};

use super::*;

async fn the_final_command_counts_each_way_to_end() {
    for cluster in Cluster::both("").await {
        let app = cluster.app();
        let mut group = app.command_bus().group();
        group
            .extend((1..=3).map(plain))
            .add(Export(4, How::WithoutTx))
            .add(Export(5, How::Declined));
        group.add_with(plain(6), Expires(Duration::ZERO));
        group.extend_with([7, 8].map(|n| (plain(n), Deduplicate::new("a"))));
        let id = group.then(Done).start().await.unwrap().id();

        let group = cluster.app().command_bus().group_by_id(id);
        let status = group.status().await.unwrap();
        assert_eq!((status.total(), status.pending(), status.has_ended()), (8, 7, false));
        drain(&cluster.app()).await;
        assert_eq!(cluster.dones(), ["done [8, 5, 1, 1, 1, 0]"]);
        let status = group.status().await.unwrap();
        assert_eq!(
            (status.succeeded(), status.has_ended(), group.cancel().await.unwrap()),
            (5, true, false)
        );
    }
}

async fn an_empty_group_ends_at_once() {
    let cluster = Cluster::new("").await;
    let app = cluster.app();
    app.command_bus().group().then(Done).start().await.unwrap();
    drain(&app).await;
    assert_eq!(cluster.dones(), ["done [0, 0, 0, 0, 0, 0]"]);
}

async fn a_member_that_is_delivered_twice_counts_once() {
    for cluster in Cluster::both("").await {
        let app = cluster.app();
        let members = [plain(1), plain(2), Export(3, How::WithoutTx)];
        app.command_bus().group().extend(members).then(Done).start().await.unwrap();
        soon(async || counts(&app).await[0] == 3).await;
        let queue = app.transport("async").unwrap();
        let mut copies = Vec::new();
        for one in queue.receive(Claim::new(3, FOREVER)).await.unwrap() {
            copies.push(Outgoing::new(one.packet, Duration::ZERO));
            queue.settle(&[(one.lease, Verdict::Done)]).await.unwrap();
        }

        // Two copies run side by side, and a third comes after the group's end.
        queue.send(&[copies.clone(), copies.clone()].concat()).await.unwrap();
        let other = cluster.app();
        tokio::join!(drain(&app), drain(&other));
        queue.send(&copies).await.unwrap();
        assert_eq!(drain(&app).await.dropped(), 3);
        assert_eq!(
            (cluster.dones(), cluster.db.effects().await),
            (vec!["done [3, 3, 0, 0, 0, 0]".into()], vec![1, 2])
        );
    }
}

async fn the_last_two_members_end_at_once_in_two_workers() {
    let cluster = Cluster::new("").await;
    let apps = [cluster.app(), cluster.app()];
    for round in 0..10 {
        let numbers = [2 * round, 2 * round + 1];
        let members = numbers.map(|n| Export(n, How::Held));
        apps[0].command_bus().group().extend(members).then(Done).start().await.unwrap();
        let release = async {
            cluster
                .trace
                .until(|lines| numbers.iter().all(|n| lines.contains(&format!("start {n}"))))
                .await;
            numbers.iter().for_each(|n| cluster.trace.note(format!("go {n}")));
        };
        let take_one = async |app: &App| app.worker().limit(1).run().await.unwrap();
        tokio::join!(take_one(&apps[0]), take_one(&apps[1]), release);
        assert_eq!(counts(&apps[0]).await, [1, 0, 0, 0], "round {round}");
        drain(&apps[0]).await;
    }
    assert_eq!(cluster.dones(), ["done [2, 2, 0, 0, 0, 0]"; 10]);
}

async fn a_cancelled_group_stops_its_members_and_still_has_its_final_command() {
    for cluster in Cluster::both("").await {
        let app = cluster.app();
        let mut group = app.command_bus().group();
        group.add(plain(1)).add(Export(2, How::Stubborn)).extend((3..=20).map(plain));
        let group = group.then(Done).start().await.unwrap();
        let other = cluster.app();
        let cancel = async {
            cluster.trace.wait_for("start 2").await;
            assert!(group.cancel().await.unwrap());
        };
        tokio::join!(other.worker().concurrency(1).until_empty().run(), cancel).0.unwrap();
        drain(&app).await;
        assert_eq!(
            (cluster.dones(), cluster.db.effects().await),
            (vec!["done [20, 1, 0, 19, 0, 0]".into()], vec![1])
        );
    }
}

async fn a_large_group_is_queued_whole_or_not_at_all() {
    let members = || (0..2500).map(|n| Export(n, How::WithoutTx));
    for cluster in Cluster::both("").await {
        let app = cluster.app();
        let refused = app
            .command_bus()
            .group()
            .extend(members())
            .add_with(plain(0), Via::new("nowhere"))
            .start()
            .await;
        assert_has(refused.unwrap_err(), &["nowhere"]);
        let rolled_back = in_a_unit(&app, move || async move {
            command_bus().group().extend(members()).then(Done).start().await?;
            anyhow::bail!("no")
        });
        rolled_back.await.unwrap_err();
        assert_eq!(drain(&app).await.handled(), 0);

        let committed = in_a_unit(&app, move || async move {
            Ok(command_bus().group().extend(members()).then(Done).start().await.map(drop)?)
        });
        committed.await.unwrap();
        test_timeout::restart();
        assert_eq!(drain(&app).await.handled(), 2501);
        assert_eq!(cluster.dones(), ["done [2500, 2500, 0, 0, 0, 0]"]);
        assert_eq!(cluster.db.count("cqrs_job_records").await, 2500);
    }
}

cases![
    the_final_command_counts_each_way_to_end,
    an_empty_group_ends_at_once,
    a_member_that_is_delivered_twice_counts_once,
    the_last_two_members_end_at_once_in_two_workers,
    a_cancelled_group_stops_its_members_and_still_has_its_final_command,
    a_large_group_is_queued_whole_or_not_at_all,
];
