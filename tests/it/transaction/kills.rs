//! Workers that are killed while they handle the `Echo` of the program `ledger`, whose handler is in `module`.

use super::*;

const ECHOES: i64 = 200;
const KILLS: i64 = 6;

/// With a queue in the app's database, and then with the outbox and the inbox.
pub async fn each_write_is_made_once_and_no_message_is_without_its_write(module: &str) {
    let on = async |transport: &str| {
        let db = TestDb::new().await;
        let options = "redeliver_timeout=2s&max_retries=20&retry_delay=0";
        let shop = db.shop(&format!("{transport}?{options}")).with("MODULE", module);
        let numbers: String = (1..=ECHOES).map(|number| format!("{number}\n")).collect();
        assert_eq!(shop.run_with_input("dispatch Echo --file -", numbers).code, Some(0));

        for moment in ["die before the commit", "die after the commit"] {
            shop.touch(moment);
            assert_eq!(shop.run("consume --concurrency 4").code, None);
        }
        for _ in 0..KILLS {
            let before = db.count("effects").await;
            assert!(before < ECHOES * 9 / 5 - 10, "too little is left for a kill to interrupt");
            let worker = shop.start("consume --concurrency 4");
            db.until_count("effects", |count| count >= before + 5).await;
            worker.signal(Signal::KILL);
            assert_eq!(worker.wait().code, None);
        }
        shop.ok("consume --until-empty");

        let kept = (-ECHOES..=ECHOES).filter(|number| number % 10 != 0);
        assert_eq!(db.effects().await, kept.collect::<Vec<_>>());
        assert_eq!(shop.counts(), [0, 0, 0, ECHOES as u64 / 10]);
        assert_eq!(db.count("cqrs_outbox").await, 0);
    };
    on("doctrine://default").await;
    on("sqlite://cqrs.db").await;
}
