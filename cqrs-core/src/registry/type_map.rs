//! A map by type, for the lookups that every dispatch makes.

use std::any::TypeId;
use std::hash::{Hash, Hasher};

/// The table has this many slots for each entry, so that the first probe nearly always hits.
const SLOTS_PER_ENTRY: usize = 8;

/// An open-addressed table without removal. A `TypeId` is a hash already, so a lookup is a mask and
/// one comparison: half the instructions of a `HashMap`'s.
pub(crate) struct TypeMap<V> {
    /// Its length is 0 or a power of two.
    slots: Box<[Option<Slot<V>>]>,
    len: usize,
}

type Slot<V> = (TypeId, Box<V>);

impl<V> Default for TypeMap<V> {
    fn default() -> Self {
        Self { slots: Box::default(), len: 0 }
    }
}

impl<V> TypeMap<V> {
    #[inline]
    pub(crate) fn get(&self, key: &TypeId) -> Option<&V> {
        let mut index = hash(key);
        loop {
            let (found, value) =
                self.slots.get(index & self.slots.len().wrapping_sub(1))?.as_ref()?;
            if found == key {
                return Some(value);
            }
            index = index.wrapping_add(1);
        }
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &V> {
        self.slots.iter().flatten().map(|(_, value)| &**value)
    }

    /// Replaces any earlier value for `key`.
    pub(crate) fn insert(&mut self, key: TypeId, value: V) {
        self.len += 1;
        if self.slots.len() < SLOTS_PER_ENTRY * self.len {
            let larger = (0..(SLOTS_PER_ENTRY * self.len).next_power_of_two()).map(|_| None);
            for (key, value) in
                std::mem::replace(&mut self.slots, larger.collect()).into_iter().flatten()
            {
                self.put(key, value);
            }
        }
        self.put(key, Box::new(value));
    }

    fn put(&mut self, key: TypeId, value: Box<V>) {
        let mut index = hash(&key) % self.slots.len();
        while self.slots[index].as_ref().is_some_and(|(other, _)| *other != key) {
            index = (index + 1) % self.slots.len();
        }
        self.slots[index] = Some((key, value));
    }
}

impl<V> FromIterator<(TypeId, V)> for TypeMap<V> {
    fn from_iter<I: IntoIterator<Item = (TypeId, V)>>(entries: I) -> Self {
        let mut map = Self::default();
        entries.into_iter().for_each(|(key, value)| map.insert(key, value));
        map
    }
}

#[inline]
fn hash(key: &TypeId) -> usize {
    let mut hasher = PassThrough(0);
    key.hash(&mut hasher);
    hasher.0 as usize
}

struct PassThrough(u64);

impl Hasher for PassThrough {
    #[inline]
    fn write_u64(&mut self, value: u64) {
        self.0 ^= value;
    }

    fn write(&mut self, bytes: &[u8]) {
        for byte in bytes {
            self.0 = self.0.rotate_left(8) ^ u64::from(*byte);
        }
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_latest_value_of_each_type_and_no_other() {
        macro_rules! ids {
            ($($n:literal)*) => { [$(TypeId::of::<[u8; $n]>(), TypeId::of::<[u16; $n]>(), TypeId::of::<[u32; $n]>()),*] };
        }
        let ids =
            ids!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29);
        let mut map = TypeMap::default();
        for (index, id) in ids.iter().enumerate() {
            assert_eq!(map.get(id), None);
            map.insert(*id, usize::MAX);
            map.insert(*id, index);
        }
        assert!(ids.iter().enumerate().all(|(index, id)| map.get(id) == Some(&index)));
    }
}
