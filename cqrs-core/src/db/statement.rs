//! A SQL statement with its bound values, and the rows that a query returns.

use std::hash::BuildHasher;
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;

use super::Dialect;

/// The longest wait, which leaves room to add the current time without an overflow.
const MAX_MILLIS: u128 = 1 << 53;

#[derive(Clone)]
pub enum Value {
    Int(i64),
    Text(String),
    Bytes(Bytes),
    /// For the `?` in `column IN ?`, or else an array.
    List(Vec<i64>),
    /// Only for a dialect that has arrays.
    Blobs(Vec<Bytes>),
}

macro_rules! values {
    ($($from:ty: $name:ident => $value:expr;)*) => {$(
        impl From<$from> for Value {
            fn from($name: $from) -> Self {
                $value
            }
        }
    )*};
}

values! {
    i64: number => Self::Int(number);
    usize: count => Self::Int(count.try_into().unwrap_or(i64::MAX));
    &str: text => Self::Text(text.to_owned());
    String: text => Self::Text(text);
    Bytes: bytes => Self::Bytes(bytes);
    Vec<i64>: list => Self::List(list);
    Duration: wait => Self::Int(millis(wait));
}

/// A wait in milliseconds: rounded up, with one more for the rounding of the clock, so that nothing
/// is ever due early.
pub(crate) fn millis(wait: Duration) -> i64 {
    if wait.is_zero() {
        0
    } else {
        (wait.as_nanos().div_ceil(1_000_000) + 1).min(MAX_MILLIS) as i64
    }
}

/// Stands in for the conversion of arrays in a driver that has none.
#[cfg(any(feature = "mysql", feature = "sqlite"))]
pub(crate) fn no_arrays(_: Vec<&[u8]>) -> i64 {
    unreachable!("`has_arrays` decides who gets them")
}

/// SQL with a `?` for each of its values, and the words of [`Dialect`].
pub struct Statement {
    template: String,
    values: Vec<Value>,
    keeps_plan: bool,
}

pub(crate) fn sql(template: impl Into<String>) -> Statement {
    Statement { template: template.into(), values: Vec::new(), keeps_plan: true }
}

/// A number that stands for a statement's text.
pub(super) fn key_of(text: &str) -> u64 {
    fnv::FnvBuildHasher::default().hash_one(text)
}

/// Encodes rows for the parameter of [`Dialect::records`]. Each row is a tuple or an array.
pub(crate) fn records<R: Serialize>(rows: impl IntoIterator<Item = R>) -> sqlx::Result<String> {
    let rows: Vec<R> = rows.into_iter().collect();
    serde_json::to_string(&rows).map_err(|error| sqlx::Error::Encode(error.into()))
}

impl Statement {
    pub(crate) fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }

    /// Makes one query of writes that each change at most one row, and gives the number of those that have. Each but the
    /// first has to end with a `WHERE` clause, and takes effect only if the one before it has.
    pub(crate) fn chain(writes: impl IntoIterator<Item = Self>) -> Self {
        let (mut parts, mut rows, mut values) = (Vec::new(), Vec::new(), Vec::new());
        for (at, write) in writes.into_iter().enumerate() {
            let guard = rows.last().map(|before| format!(" AND EXISTS ({before})"));
            parts.push(format!(
                "write{at} AS ({}{} RETURNING 1)",
                write.template,
                guard.unwrap_or_default()
            ));
            rows.push(format!("SELECT FROM write{at}"));
            values.extend(write.values);
        }
        let (parts, rows) = (parts.join(", "), rows.join(" UNION ALL "));
        Self { values, ..sql(format!("WITH {parts} SELECT count(*) FROM ({rows}) AS changed")) }
    }

    /// Appends SQL, whose values have yet to be bound.
    pub(crate) fn followed_by(mut self, template: &str) -> Self {
        self.template.push_str(template);
        self
    }

    /// Has the statement planned each time that it runs. In a unit of work, which has the user's
    /// planner settings, PostgreSQL would keep a plan that scans a table which used to be small.
    pub(crate) fn replanned(self) -> Self {
        Self { keeps_plan: false, ..self }
    }

    /// The text of a [`replanned`](Self::replanned) statement without values. Sent as it is, it takes
    /// one round trip.
    pub(crate) fn as_simple_query(&self, dialect: &Dialect) -> Option<String> {
        (!self.keeps_plan && self.values.is_empty()).then(|| dialect.expand(&self.template))
    }

    pub(super) fn key(&self) -> u64 {
        key_of(&self.template)
    }

    /// About how many bytes it takes to send the statement.
    pub(crate) fn size(&self) -> usize {
        const PER_VALUE: usize = 12;
        let size = |value: &Value| match value {
            Value::Int(_) => 0,
            Value::Text(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            Value::List(list) => PER_VALUE * list.len(),
            Value::Blobs(all) => all.iter().map(Bytes::len).sum(),
        };
        self.template.len() + self.values.iter().map(|it| PER_VALUE + size(it)).sum::<usize>()
    }

    /// Renders the statement for `dialect`. Returns the text, the values that are left to bind, and
    /// whether the text is worth keeping prepared.
    pub(crate) fn render(self, dialect: &Dialect) -> (String, Vec<Value>, bool) {
        let mut bound = Vec::new();
        let (text, is_constant) = self.render_with(dialect, |value| {
            bound.push(value);
            if dialect.numbers_parameters { format!("${}", bound.len()) } else { "?".to_owned() }
        });
        (text, bound, is_constant)
    }

    /// Like [`render`](Self::render). `bind` takes each value that is left, and gives its placeholder.
    pub(crate) fn render_with(
        self,
        dialect: &Dialect,
        mut bind: impl FnMut(Value) -> String,
    ) -> (String, bool) {
        let expanded = dialect.expand(&self.template);
        let mut text = String::new();
        let mut is_constant = self.keeps_plan;
        let mut values = self.values.into_iter();
        for part in expanded.split('?') {
            let Some(value) = values.next() else {
                text.push_str(part);
                break;
            };
            match (&value, dialect.in_list) {
                (Value::List(_), Some(form)) if part.ends_with("IN ") => {
                    text.extend([part.trim_end_matches("IN "), &form.replace('?', &bind(value))])
                }
                (Value::List(list), None) => {
                    text.extend([
                        part,
                        "(",
                        &joined(list),
                        if list.is_empty() { "NULL)" } else { ")" },
                    ]);
                    is_constant = false;
                }
                _ => text.extend([part, &bind(value)]),
            }
        }
        (text, is_constant)
    }
}

/// The numbers with commas between them.
pub(crate) fn joined(list: &[i64]) -> String {
    list.iter().map(i64::to_string).collect::<Vec<_>>().join(",")
}

/// A row of a query's result. A cell is `None` if it is null.
#[derive(Clone)]
pub struct Row(pub(crate) Vec<Option<Value>>);

impl Row {
    pub(crate) fn optional(&self, column: usize) -> Option<i64> {
        match self.0.get(column) {
            Some(Some(Value::Int(number))) => Some(*number),
            _ => None,
        }
    }

    pub(crate) fn int(&self, column: usize) -> i64 {
        self.optional(column).unwrap_or(0)
    }

    /// Like [`bytes`](Self::bytes), but moves the value out, which saves the reference count that a
    /// clone allocates.
    pub(crate) fn take(&mut self, column: usize) -> Bytes {
        match self.0.get_mut(column).and_then(Option::take) {
            Some(Value::Bytes(bytes)) => bytes,
            _ => Bytes::new(),
        }
    }

    pub(crate) fn text(&self, column: usize) -> String {
        String::from_utf8_lossy(&self.bytes(column)).into_owned()
    }

    pub(crate) fn bytes(&self, column: usize) -> Bytes {
        match self.0.get(column) {
            Some(Some(Value::Bytes(bytes))) => bytes.clone(),
            _ => Bytes::new(),
        }
    }
}
