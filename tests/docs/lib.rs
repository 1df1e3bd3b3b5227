//! Each page that has Rust samples is the documentation of one module here.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {
        $(
            #[cfg(doctest)]
            #[doc = include_str!(concat!("../../", $path))]
            mod $name {}
        )*
    };
}

pages! {
    readme: "README.md",
    app: "docs/app.md",
    handlers: "docs/handlers.md",
    transports: "docs/transports.md",
    unit_of_work: "docs/unit-of-work.md",
}
