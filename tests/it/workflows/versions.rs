//! The workflow `order` as several deploys have it.

use super::script::*;
use crate::support::*;

pub const VERSIONS: &str = module_path!();

#[as_message]
#[derive(Event, Serialize, Deserialize)]
pub struct Placed {
    pub key: u64,
}

/// Each version runs its own first steps, waits for an event, and writes that one's number.
macro_rules! versions {
    ($flow:ident; $($name:ident $first:block)*) => {$(
        mod $name {
            use super::*;

            #[workflow(name = "order", key = key)]
            async fn order(_: Placed, $flow: Flow, answers: Wait<Answered>) -> anyhow::Result<()> {
                $first
                let number = answers.next().await?.number;
                Ok($flow.run(Write(number, Plain)).await.map(drop)?)
            }
        }
    )*};
}

async fn write_all(flow: &Flow, numbers: &[i64]) -> Result<(), StepError> {
    for n in numbers {
        assert_eq!(flow.run(Write(*n, Plain)).await?, n.to_string());
    }
    Ok(())
}

versions! {
    flow;
    first { write_all(&flow, &[1, 2]).await? }
    added { write_all(&flow, &[1, 2, 3]).await? }
    removed { write_all(&flow, &[1]).await? }
    swapped { write_all(&flow, &[2, 1]).await? }
    guarded {
        write_all(&flow, &[1, 2]).await?;
        if flow.changed("third").await? {
            write_all(&flow, &[3]).await?;
        }
    }
}

/// Its step has one field more in each deploy, and then another form.
macro_rules! charging {
    ($($name:ident { $($item:item)* } $step:expr;)*) => {$(
        mod $name {
            use super::*;

            $($item)*

            #[command_handler]
            fn charge(_: Charge, trace: &Trace) {
                trace.note("charged");
            }

            #[workflow(name = "order", key = key)]
            async fn order(_: Placed, flow: Flow, answers: Wait<Answered>) -> anyhow::Result<()> {
                flow.run($step).await?;
                Ok(answers.next().await.map(drop)?)
            }
        }
    )*};
}

charging! {
    in_euros {
        #[as_message]
        #[derive(Serialize, Deserialize)]
        struct Charge { euros: u64 }
    } Charge { euros: 5 };
    with_note {
        #[as_message]
        #[derive(Serialize, Deserialize)]
        struct Charge { euros: u64, note: String }
    } Charge { euros: 5, note: "tea".into() };
    in_cents {
        #[as_message(version = 2)]
        #[derive(Serialize, Deserialize)]
        struct Charge { cents: u64 }

        #[derive(Deserialize)]
        struct FirstCharge { euros: u64 }

        #[upcaster(name = "Charge", version = 1)]
        fn to_cents(old: FirstCharge) -> Charge {
            Charge { cents: 100 * old.euros }
        }
    } Charge { cents: 500 };
}
