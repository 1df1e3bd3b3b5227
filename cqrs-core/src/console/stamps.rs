//! Reads the stamps that `dispatch --stamp NAME=VALUE` gives.

use crate::bus::AppInner;
use crate::codec::{self, Limits};
use crate::message::text::{MAX_NAME_BYTES, clip, printable, suggest};
use crate::message::{BoxError, FairnessKey, Stamps};

const FAIRNESS_KEY: &str = "FairnessKey";

pub(super) fn read(app: &AppInner, given: &[String]) -> Result<Stamps, String> {
    let mut stamps = Stamps::new();
    for text in given {
        let shown = |text: &str| printable(&clip(text, MAX_NAME_BYTES));
        let Some((name, value)) = text.split_once('=') else {
            return Err(format!(
                "`--stamp {}` has no value; write `--stamp NAME=VALUE`",
                shown(text)
            ));
        };
        let (name, value) = (name.trim(), value.trim());
        if value.is_empty() {
            return Err(format!(
                "the stamp `{}` is empty; give it a value, or `\"\"` for empty text",
                shown(name)
            ));
        }
        match app.stamps.get(name).and_then(|ty| Some((*ty, ty.serde?))) {
            Some((ty, serde)) => {
                let decode = |json: &str| -> Result<_, BoxError> {
                    Limits::default().check_depth(json.as_bytes())?;
                    codec::without_panic(|| Ok((serde.decode)(json.as_bytes())?))
                };
                // Text needs no quotes, unless it begins like other JSON.
                let stamp =
                    decode(value).or_else(|error| match value.starts_with(['"', '{', '[']) {
                        true => Err(error),
                        false => decode(&serde_json::Value::from(value).to_string()),
                    });
                let refuse = |error| format!("`{}` is not a `{name}`: {error}", shown(value));
                stamps.add_decoded(ty, stamp.map_err(refuse)?);
            }
            None if name == FAIRNESS_KEY => {
                let key =
                    serde_json::from_str::<String>(value).unwrap_or_else(|_| value.to_owned());
                stamps.add(FairnessKey::new(key));
            }
            None => {
                let mut known: Vec<&str> =
                    app.stamps.keys().copied().chain([FAIRNESS_KEY]).collect();
                known.sort_unstable();
                let hint = suggest(name, known);
                return Err(format!(
                    "no stamp that serde can read is called `{}`; {hint}",
                    shown(name)
                ));
            }
        }
    }
    Ok(stamps)
}
