//! The other computers that have this one's phrase, as they are kept in `siblings.json`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::name::sanitize_name;
use crate::format::household::MAX_COMPUTERS;
use crate::format::pb;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Siblings {
    /// The name of each, by its number.
    pub names: BTreeMap<u8, String>,
}

impl Siblings {
    /// Adds the computers that a record names, except the one with the number `own`.
    pub fn adopt(&mut self, entries: &[pb::Sibling], own: u8) {
        for entry in entries {
            let number = u8::try_from(entry.number).ok();
            if let Some(number) = number.filter(|number| *number < MAX_COMPUTERS && *number != own)
            {
                self.names.entry(number).or_insert_with(|| sanitize_name(&entry.name));
            }
        }
    }

    /// Their entries in a recovery record.
    pub fn to_pb(&self) -> Vec<pb::Sibling> {
        let entry = |(number, name): (&u8, &String)| pb::Sibling {
            number: (*number).into(),
            name: name.clone(),
        };
        self.names.iter().map(entry).collect()
    }
}
