//! Changes one field of anything that can be serialised, knowing nothing of what it means.

use std::collections::{BTreeMap, BTreeSet};

use rand::Rng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use spchain_proto::{Epoch, ShardId, wire};

/// Larger values take too long to change, and repeating makes none larger than a frame.
const LARGEST_BYTES: usize = 16 << 10;
const REPEATED_BYTES: usize = 1 << 19;

/// The retired committees whose keys a message has used.
type Retired = BTreeSet<(ShardId, Epoch)>;

#[derive(Default)]
pub(super) struct Mutator {
    /// By field name: a value that it had in an earlier message. That may hold signatures of retired
    /// committees, which must reach only nodes that have seen them hand over.
    donors: BTreeMap<String, (Value, Retired)>,
}

impl Mutator {
    /// Returns the value as it was if the change does not decode.
    pub fn mutate<T: Serialize + DeserializeOwned>(
        &mut self,
        value: T,
        retired: &mut Retired,
        random: &mut ChaCha8Rng,
    ) -> T {
        as_tree(value, |tree, most_copies| self.descend(tree, most_copies, retired, random))
    }

    /// Fills one of its lists with copies of an item that it has changed: what one bad item costs
    /// its reader, many may cost many times.
    pub fn flood<T: Serialize + DeserializeOwned>(
        &mut self,
        value: T,
        retired: &mut Retired,
        random: &mut ChaCha8Rng,
    ) -> T {
        as_tree(value, |tree, most_copies| {
            let Some(items) = some_list(tree, random) else { return };
            let mut item = items[random.gen_range(0..items.len() as u32) as usize].clone();
            self.descend(&mut item, 1, retired, random);
            let copies = [3, 12, 60, 60].choose(random).map_or(1, |one| *one);
            items.extend(vec![item; most_copies.min(copies)]);
        })
    }

    fn descend(
        &mut self,
        value: &mut Value,
        most_copies: usize,
        retired: &mut Retired,
        random: &mut ChaCha8Rng,
    ) {
        match value {
            Value::Object(fields) if !fields.is_empty() => {
                // More is in a list or a record than in a number.
                let weight = |field: &Value| match field {
                    Value::Array(items) if !items.is_empty() => 6,
                    Value::Object(_) => 3,
                    _ => 1,
                };
                let places = fields.values().enumerate();
                let places =
                    places.flat_map(|(place, field)| std::iter::repeat_n(place, weight(field)));
                let (index, alone) = (
                    Vec::from_iter(places).choose(random).map_or(0, |one| *one),
                    fields.len() == 1,
                );
                let Some((name, field)) = fields.iter_mut().nth(index) else { return };
                // A lone field is the name of a variant.
                let swaps = !alone && (field.is_null() || random.gen_ratio(1, 5));
                if !swaps {
                    return self.descend(field, most_copies, retired, random);
                }
                let donor = self.donors.get(name).filter(|donor| donor.0 != *field).cloned();
                let (donor, its_retired) = donor.unwrap_or_default();
                let own = std::mem::replace(field, donor);
                if !own.is_null() {
                    self.donors.insert(name.clone(), (own, retired.clone()));
                }
                retired.extend(its_retired);
            }
            Value::Array(items) if !items.is_empty() => {
                let index = random.gen_range(0..items.len() as u32) as usize;
                match random.gen_range(0..16_u32) {
                    0 => _ = items.remove(index),
                    1 => items.clear(),
                    2 => items.reverse(),
                    3..=5 => {
                        let copies = [1, 1, 1, 2, 60, 60, 60, 60, 60, 4000]
                            .choose(random)
                            .map_or(1, |one| *one);
                        items.extend(vec![items[index].clone(); most_copies.min(copies)]);
                    }
                    _ => self.descend(&mut items[index], most_copies, retired, random),
                }
            }
            Value::Number(number) => *value = near(number.as_u64().unwrap_or(0), random).into(),
            Value::Bool(flag) => *flag = !*flag,
            Value::String(text) => match text.parse() {
                Ok(amount) if text.len() < 20 => *text = near(amount, random).to_string(),
                _ if text.is_empty() => {}
                _ => {
                    let place = random.gen_range(0..text.len() as u32) as usize;
                    text.replace_range(
                        place..=place,
                        &format!("{:x}", random.gen_range(0..16_u32)),
                    );
                }
            },
            _ => {}
        }
    }
}

/// `change` also gets how many copies of the whole would still fit.
fn as_tree<T: Serialize + DeserializeOwned>(value: T, change: impl FnOnce(&mut Value, usize)) -> T {
    let bytes = wire::encoded_len(&value);
    let tree = (bytes <= LARGEST_BYTES).then(|| serde_json::to_value(&value).ok());
    let Some(mut tree) = tree.flatten() else { return value };
    change(&mut tree, REPEATED_BYTES / bytes.max(1));
    serde_json::from_value(tree).unwrap_or(value)
}

/// One that is not empty, and is inside no other.
fn some_list<'a>(value: &'a mut Value, random: &mut ChaCha8Rng) -> Option<&'a mut Vec<Value>> {
    match value {
        Value::Array(items) => (!items.is_empty()).then_some(items),
        Value::Object(fields) => {
            let mut fields = Vec::from_iter(fields.values_mut());
            fields.shuffle(random);
            fields.into_iter().find_map(|field| some_list(field, random))
        }
        _ => None,
    }
}

fn near(number: u64, random: &mut ChaCha8Rng) -> u64 {
    let step = [1, 1, 1, 2, 3, 10, 1000].choose(random).map_or(1, |step| *step);
    match random.gen_range(0..10_u32) {
        0..=3 => number.saturating_add(step),
        4..=6 => number.saturating_sub(step),
        7 => 0,
        8 => u32::MAX.into(),
        _ => u64::MAX,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_field_from_an_earlier_message_brings_its_retired_committees_along() {
        let (mut mutator, random) =
            (Mutator::default(), &mut spchain_runtime_core::sim::stream(1, 1));
        let used = Retired::from([(ShardId(0), Epoch(3))]);
        let mut borrowed = 0;
        for _ in 0..200 {
            mutator.mutate(json!({ "a": [true], "b": 0 }), &mut used.clone(), random);
            let mut retired = Retired::new();
            if mutator.mutate(json!({ "a": null, "b": 0 }), &mut retired, random)["a"].is_array() {
                assert_eq!(retired, used);
                borrowed += 1;
            }
        }
        assert!(borrowed > 0);
    }
}
