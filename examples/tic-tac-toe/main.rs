//! Tic-tac-toe in the terminal. The moves are in the file `cqrs.db`, so a game outlives the program.

mod game;

use cqrs_core::prelude::*;

use self::game::{Board, Play};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    println!("Type a square's number, `new` or `quit`.\n\n{}", query_bus().ask(Board).await?);
    for line in std::io::stdin().lines() {
        let play = match line?.trim() {
            "quit" => break,
            "new" => Play::Again,
            other if let Ok(square) = other.parse() => Play::Square(square),
            _ => {
                println!("type a number from 1 to 9, `new` or `quit`");
                continue;
            }
        };
        match command_bus().dispatch(play).await {
            Ok(()) => println!("\n{}", query_bus().ask(Board).await?),
            Err(error) => println!("{error}"),
        }
    }
    Ok(())
}
