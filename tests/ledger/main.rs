//! A console for the tests that kill a program with a database. The variable `DATABASE` is its DSN,
//! and `MODULE` names a further module of handlers.

#![allow(clippy::duplicate_mod, reason = "a handler cannot be generic over its database")]

mod dying;
#[cfg(feature = "sea-orm")]
mod effect;
#[cfg(feature = "postgres")]
mod other_driver;
#[cfg(feature = "postgres")]
mod postgres_adapter;
mod tenants;

use std::fs::File;
use std::io::Write;

use cqrs_core::prelude::*;
use cqrs_core::{AppBuilder, DatabaseOptions};

use self::dying::DiesAfterCommit;

macro_rules! ledgers {
    ($($(#[$cfg:meta])* $scheme:ident: $driver:ident,)*) => {
        $($(#[$cfg])*
        #[path = "."]
        mod $scheme {
            type Db = sqlx::$driver;
            pub mod bank;
            mod handlers;
        })*

        #[path = "."]
        mod optional {
            $($(#[$cfg])*
            #[path = "."]
            mod $scheme {
                type Db = sqlx::$driver;
                mod trips;
            })*
        }

        #[cfg(feature = "sea-orm")]
        #[path = "."]
        mod orm {
            $($(#[$cfg])*
            #[path = "."]
            mod $scheme {
                type Db = sqlx::$driver;
                #[path = "orm.rs"]
                mod handlers;
            })*
        }

        async fn deposit(dsn: &str, account: i64, amount: i64) -> anyhow::Result<()> {
            $($(#[$cfg])*
            if dsn.starts_with(stringify!($scheme)) {
                command_bus().dispatch($scheme::bank::Deposit(account, amount)).await?;
            })*
            Ok(())
        }

        fn builder(dsn: &str) -> anyhow::Result<AppBuilder> {
            let scheme = dsn.split(':').next().unwrap_or_default();
            let mut modules = vec![format!("{}::{scheme}", module_path!())];
            modules.extend(std::env::var_os("TRIPS").map(|_| format!("{}::optional::{scheme}", module_path!())));
            modules.extend(std::env::var("MODULE").map(|name| format!("{}::{name}", module_path!())));
            let builder = App::builder().only_modules(modules).middleware(DiesAfterCommit);
            match scheme {
                $($(#[$cfg])*
                stringify!($scheme) => Ok(builder.database(sqlx::Pool::<sqlx::$driver>::connect_lazy(dsn)?)),)*
                other => anyhow::bail!("there is no database `{other}`"),
            }
        }
    };
}

ledgers! {
    sqlite: Sqlite,
    #[cfg(feature = "postgres")]
    postgres: Postgres,
    #[cfg(feature = "mysql")]
    mysql: MySql,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<std::process::ExitCode> {
    dying::count_commits()?;
    let dsn = std::env::var("DATABASE")?;
    let arguments: Vec<_> = std::env::args().collect();
    let options = DatabaseOptions::new().auto_setup(std::env::var_os("NO_AUTO_SETUP").is_none());
    let app = builder(&dsn)?.database_options(options).install()?;
    if let [_, "deposit", first, mode] =
        arguments.iter().map(String::as_str).collect::<Vec<_>>()[..]
    {
        if mode == "and-project" {
            tokio::spawn(app.worker().run());
        }
        // Deposits until the process is killed. Each committed deposit gets a line in the file `handled`.
        let mut done = File::options().create(true).append(true).open("handled")?;
        for amount in first.parse::<i64>()?.. {
            deposit(&dsn, amount % 10, amount).await?;
            done.write_all(format!("{amount}\n").as_bytes())?;
        }
    }
    Ok(cqrs_core::console::run(&app).await)
}
