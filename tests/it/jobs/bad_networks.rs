//! Silent connections, on PostgreSQL and MySQL.

use super::*;

async fn a_small_group_ends_soon_if_its_members_are_counted_on_a_silent_connection() {
    let mut cluster = Cluster::new("").await;
    let app = cluster.app();
    app.command_bus().group().extend((1..=3).map(plain)).then(Done).start().await.unwrap();

    let way = Proxied::new(&cluster.db);
    way.proxy.silence_after("SELECT state, count(*)");
    cluster.db.pool = Pool::connect_lazy(&way.dsn).unwrap();
    let _worker = work(&cluster.app());
    tokio::time::timeout(HALF_SCAN_DEADLINE, soon(async || !cluster.dones().is_empty()))
        .await
        .unwrap();
    assert_eq!(cluster.dones(), ["done [3, 3, 0, 0, 0, 0]"]);
    assert!(!way.proxy.awaits_request());
}

cases![a_small_group_ends_soon_if_its_members_are_counted_on_a_silent_connection];
