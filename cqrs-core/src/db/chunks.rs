//! Splits a batch of rows over several `INSERT` statements.

const MAX_ROWS_PER_INSERT: usize = 256;
const MAX_BYTES_PER_INSERT: usize = 1 << 20;

/// How many of the first rows fit in one statement by their size. At least one does.
pub(crate) fn count_fitting<T>(rows: &[T], size: fn(&T) -> usize) -> usize {
    let sums = rows.iter().scan(0, |sum: &mut usize, row| {
        *sum += size(row);
        Some(*sum)
    });
    sums.take_while(|sum| *sum <= MAX_BYTES_PER_INSERT).count().max(1)
}

/// Splits rows over `INSERT`s. Powers of two keep the number of prepared statements small.
pub(crate) fn chunks<T>(mut rest: &[T], size: fn(&T) -> usize) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || {
        let fitting = count_fitting(&rest[..rest.len().min(MAX_ROWS_PER_INSERT)], size);
        rest.split_off(..1 << fitting.ilog2())
    })
}

/// Splits rows over statements that take them as [`records`](super::records). `size` may leave out
/// columns of a fixed size.
pub(crate) fn batches<T>(mut rest: &[T], size: fn(&T) -> usize) -> impl Iterator<Item = &[T]> {
    const MAX_RECORDS: usize = 4096;
    std::iter::from_fn(move || {
        rest.split_off(..count_fitting(&rest[..rest.len().min(MAX_RECORDS)], size))
    })
}
