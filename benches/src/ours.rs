//! cqrs-core, with 50 other handlers on each bus.

use cqrs_core::prelude::*;
use seq_macro::seq;

use crate::repeat;

seq!(N in 0..50 {
    struct OtherCommand~N;
    struct OtherQuery~N;

    #[command_handler]
    async fn other_command~N(_: OtherCommand~N) {}

    #[query_handler]
    async fn other_query~N(_: OtherQuery~N) {}
});

struct Add(u64);
struct Next(u64);
struct AddStep(u64);
struct Step(u64);

#[command_handler]
async fn add(command: Add) -> u64 {
    command.0 + 1
}

#[query_handler]
async fn next(query: Next) -> u64 {
    query.0 + 1
}

#[command_handler]
async fn add_step(command: AddStep, step: &Step) -> u64 {
    command.0 + step.0
}

pub async fn run(contender: &str, rounds: u64) -> Option<u64> {
    let builder = || App::builder().provide(Step(1));
    builder().install().expect("the app is wired");
    let built: CommandBus = builder().build().expect("the app is wired").command_bus();
    Some(match contender {
        "command" => {
            repeat(rounds, async |number| command_bus().dispatch(Add(number)).await.unwrap()).await
        }
        "query" => {
            repeat(rounds, async |number| query_bus().ask(Next(number)).await.unwrap()).await
        }
        "command, built app" => {
            repeat(rounds, async |number| built.dispatch(Add(number)).await.unwrap()).await
        }
        "command, with a service" => {
            repeat(rounds, async |number| command_bus().dispatch(AddStep(number)).await.unwrap())
                .await
        }
        _ => return None,
    })
}
