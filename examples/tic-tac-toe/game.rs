//! The rules. A game is the list of its moves.

use std::fmt;

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

const LINES: [[usize; 3]; 8] =
    [[0, 1, 2], [3, 4, 5], [6, 7, 8], [0, 3, 6], [1, 4, 7], [2, 5, 8], [0, 4, 8], [2, 4, 6]];

#[derive(Clone, Default)]
pub struct Game([Option<char>; 9]);

#[as_message(name = "tic_tac_toe")]
#[derive(Event, Serialize, Deserialize)]
pub enum Turn {
    /// Squares count from 1.
    Marked {
        square: usize,
        player: char,
    },
    Cleared,
}

impl Aggregate for Game {
    const NAME: &'static str = "tic_tac_toe";
    type Event = Turn;

    fn apply(&mut self, turn: &Turn) {
        match *turn {
            Turn::Marked { square, player } => self.0[square - 1] = Some(player),
            Turn::Cleared => *self = Self::default(),
        }
    }
}

impl Game {
    fn winner(&self) -> Option<char> {
        LINES.iter().find_map(|line| {
            self.0[line[0]].filter(|player| line.iter().all(|at| self.0[*at] == Some(*player)))
        })
    }

    /// `None` once the game is over.
    fn next_player(&self) -> Option<char> {
        let moves = self.0.iter().flatten().count();
        (moves < 9 && self.winner().is_none()).then_some(['X', 'O'][moves % 2])
    }
}

impl fmt::Display for Game {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (mark, number) in self.0.iter().zip("123456789".chars()) {
            write!(
                f,
                " {}{}",
                mark.unwrap_or(number),
                if "369".contains(number) { "\n" } else { " |" }
            )?;
        }
        match (self.next_player(), self.winner()) {
            (Some(player), _) => write!(f, "{player} to move"),
            (None, Some(player)) => write!(f, "{player} has won"),
            (None, None) => write!(f, "it is a draw"),
        }
    }
}

pub enum Play {
    Square(usize),
    Again,
}

pub struct Board;

#[command_handler(retry_on_conflict = 3)]
async fn play(play: &Play, games: Repository<Game>) -> anyhow::Result<()> {
    let mut game = games.load_or_default("table").await?;
    let turn = match (play, game.next_player()) {
        (Play::Again, _) => Turn::Cleared,
        (_, None) => anyhow::bail!("the game is over; type `new`"),
        (&Play::Square(square @ 1..=9), Some(player)) if game.0[square - 1].is_none() => {
            Turn::Marked { square, player }
        }
        (Play::Square(square), _) => anyhow::bail!("{square} is not a free square"),
    };
    game.apply(turn);
    Ok(games.save(&mut game).await?)
}

#[query_handler]
async fn board(_: Board, games: Repository<Game>) -> anyhow::Result<Game> {
    Ok(games.load_or_default("table").await?.clone())
}
