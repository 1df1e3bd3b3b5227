//! The Redis ACL in `docs/brokers.md`. `tests/servers/redis.sh` gives it to the user `limited`.

use std::collections::BTreeSet;

use super::redis::ask;
use super::*;

/// The commands that the documented rule grants, without their subcommands.
fn granted() -> BTreeSet<String> {
    let rule = include_str!("../../../../docs/brokers.md").split_once("ACL SETUSER").unwrap().1;
    let commands = rule.lines().next().unwrap().split(' ').filter_map(|it| it.strip_prefix('+'));
    commands.map(|command| command.split('|').next().unwrap().to_owned()).collect()
}

#[test]
fn it_grants_the_commands_of_the_scripts_and_the_client_and_no_others() {
    let of_client = "asking cluster evalsha incrby ping role script select wait xread";
    let mut used: BTreeSet<String> = of_client.split(' ').map(str::to_owned).collect();
    let scripts =
        concat!(env!("CARGO_MANIFEST_DIR"), "/../cqrs-core/src/transport/backends/redis/lua");
    let folders = [scripts, &format!("{scripts}/topic")].map(|it| std::fs::read_dir(it).unwrap());
    for file in folders.into_iter().flatten().map(|it| it.unwrap().path()).filter(|it| it.is_file())
    {
        let script = std::fs::read_to_string(file).unwrap();
        let calls = script.split("call('").skip(1);
        used.extend(calls.map(|call| call.split('\'').next().unwrap().to_lowercase()));
    }
    assert_eq!(granted(), used);
}

async fn it_is_enough(kind: &'static str, nodes: std::ops::Range<u16>, options: &str) {
    let broker = Broker::own(kind);
    let dsn = broker.dsn(&format!("max_retries=1&retry_delay=10ms&rate_limit=100/s&{options}"));
    let shop = shop(&dsn.replace("test-secret", "limited:limited-secret"));
    shop.ok("setup-transports");
    shop.ok("send-once");
    shop.queue([r#""id": "a", "fails": "no""#]);
    let worker = shop.start("consume");
    until(|| shop.counts() == [0, 0, 0, 1]);
    shop.ok("stop-workers");
    assert_eq!(worker.wait().code, Some(0));
    shop.touch("fixed");
    shop.ok("failed retry --force");
    shop.ok("consume --until-empty");
    assert_eq!((shop.count("end a"), shop.counts()), (1, [0; 4]));

    for port in nodes.map(|at| broker.port() + at) {
        let log = ask(&broker, &format!("-p {port} ACL LOG 100"));
        let lines: Vec<_> = log.lines().collect();
        let refused = lines.windows(2).filter(|pair| pair[0] == "object").map(|pair| pair[1]);
        // The driver offers its name and version, and does not mind a refusal.
        let refused: Vec<_> = refused.filter(|name| !name.starts_with("client")).collect();
        assert_eq!(refused, [""; 0]);
    }
}

server_tests! {
    it_is_enough_on_one_server = it_is_enough("redis", 0..1, "dbindex=2"),
    it_is_enough_with_sentinel = it_is_enough("sentinel", 1..3, ""),
    it_is_enough_on_a_cluster = it_is_enough("cluster", 0..3, ""),
}
