//! Loading and saving aggregates inside a transaction.

use super::*;

#[derive(Default, Serialize, Deserialize)]
struct Sum(u64);

#[as_message(name = "added")]
#[derive(Event, Serialize, Deserialize)]
struct Added(u64);

impl Aggregate for Sum {
    const NAME: &'static str = "sum";
    type Event = Added;

    fn apply(&mut self, Added(number): &Added) {
        self.0 += number;
    }
}

const REFUSED: u64 = 666;

#[event_subscriber(phase = "before_save")]
fn refuse(Added(number): &Added) -> Result<(), String> {
    if *number == REFUSED { Err("refused".into()) } else { Ok(()) }
}

struct Total(&'static str);

#[query_handler]
async fn total(Total(id): Total, sums: Repository<Sum>) -> anyhow::Result<u64> {
    Ok(sums.load_or_default(id).await?.0)
}

struct Stumble {
    writes: bool,
}

#[command_handler]
async fn stumble(command: Stumble, sums: Repository<Sum>, tx: Tx<Db>) -> anyhow::Result<()> {
    let mut sum = sums.load_or_default("kept").await?;
    if command.writes {
        write(&tx, 1).await?;
    }
    assert!(sums.append("undone", 0, [Added(1), Added(REFUSED)]).await.is_err());
    assert!(sums.append("kept", 99, [Added(9)]).await.is_err());
    sum.apply(Added(2));
    Ok(sums.save(&mut sum).await?)
}

async fn a_save_that_fails_after_a_load_undoes_only_itself() {
    let db = TestDb::new().await;
    let (app, _) = db.app(builder!());
    for writes in [false, true] {
        app.command_bus().dispatch(Stumble { writes }).await.unwrap();
    }
    let total = async |id| app.query_bus().ask(Total(id)).await.unwrap();
    assert_eq!((total("kept").await, total("undone").await), (4, 0));
    assert_eq!(db.effects().await, [1]);
}

struct Fill(u64);

#[command_handler]
async fn fill(Fill(count): Fill, sums: Repository<Sum>) -> anyhow::Result<u64> {
    Ok(sums.append("long", 0, (0..count).map(|_| Added(3))).await?)
}

async fn a_stream_that_is_longer_than_a_page_loads_whole() {
    let db = TestDb::new().await;
    let (app, _) = db.app(builder!());
    let count = app.command_bus().dispatch(Fill(16_384 + 5)).await.unwrap();
    assert_eq!(app.query_bus().ask(Total("long")).await.unwrap(), 3 * count);
}

cases![
    a_save_that_fails_after_a_load_undoes_only_itself,
    a_stream_that_is_longer_than_a_page_loads_whole
];
