//! Copying binary types and class names, ahead of the entries that need them.

use std::collections::{BTreeSet, HashSet};

use firesteel_admin::snapshot::{Catalog, ClassName, PrepareRequest};
use firesteel_binary::{name_id, string_hash};
use parking_lot::Mutex;
use serde_json::value::to_raw_value;

use crate::connection::Connection;
use crate::mentions::{self, Mention};
use crate::{Error, Import};

const JAVA: u8 = 0;
const DOTNET: u8 = 1;
/// How many wrong guesses one run may put to the source, at a round trip each. Text is full of false leads, so ids
/// that look like text are counted apart and cannot use up the others' share.
const MAX_GUESSES: usize = 10_000;

#[derive(Default)]
pub(crate) struct Types {
    settled: Mutex<Settled>,
    /// Held from a look-up to the registration, so that the partitions that need the same type wait for it.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Settled {
    /// Those that the cluster has, or the source has not.
    mentions: HashSet<Mention>,
    /// Wrong ones, of each [`share`].
    guesses: [usize; 2],
    has_skipped_guesses: bool,
}

/// None for a mention that is certain.
fn share(mention: Mention) -> Option<usize> {
    let (Mention::GuessedType(id) | Mention::GuessedClass(id)) = mention else { return None };
    Some(id.to_le_bytes().iter().all(|byte| (b' '..=b'~').contains(byte)).into())
}

impl Types {
    /// What these keys and values mention for the first time.
    pub fn news<'a>(&self, values: impl Iterator<Item = &'a [u8]>) -> BTreeSet<Mention> {
        let settled = &mut *self.settled.lock();
        let (mut news, mut guesses) = (BTreeSet::new(), settled.guesses);
        for value in values {
            mentions::find(value, |mention| match share(mention) {
                _ if settled.mentions.contains(&mention) || news.contains(&mention) => {}
                Some(share) if guesses[share] >= MAX_GUESSES => settled.has_skipped_guesses = true,
                share => {
                    share.into_iter().for_each(|share| guesses[share] += 1);
                    news.insert(mention);
                }
            });
        }
        news
    }

    pub fn has_skipped_guesses(&self) -> bool {
        self.settled.lock().has_skipped_guesses
    }

    fn is_open(&self, mention: Mention) -> bool {
        let settled = self.settled.lock();
        !settled.mentions.contains(&mention) && share(mention).is_none_or(|share| settled.guesses[share] < MAX_GUESSES)
    }
}

impl Import<'_> {
    /// Returns once the cluster has all that the source knows of these.
    pub(crate) async fn copy_types(&self, source: &mut Connection, mentions: BTreeSet<Mention>) -> Result<(), Error> {
        if mentions.is_empty() {
            return Ok(());
        }
        let _turn = self.types.turn.lock().await;
        for mention in mentions {
            if self.types.is_open(mention) {
                self.copy_type(source, mention).await?;
            } else if !self.types.settled.lock().mentions.contains(&mention) {
                self.types.settled.lock().has_skipped_guesses = true;
            }
        }
        Ok(())
    }

    /// Copies the type and the class of that name, and says whether the source has either.
    pub(crate) async fn copy_named_type(&self, source: &mut Connection, name: &str) -> Result<bool, Error> {
        let has_type = self.copy_type(source, Mention::GuessedType(name_id(name))).await?;
        Ok(self.copy_type(source, Mention::GuessedClass(string_hash(name))).await? || has_type)
    }

    /// Whether the source has anything under that id.
    pub(crate) async fn copy_type(&self, source: &mut Connection, mention: Mention) -> Result<bool, Error> {
        let (id, is_real) = match mention {
            Mention::Type { id, .. } => (id, true),
            Mention::GuessedType(id) => (id, source.binary_type(id).await?.is_some()),
            Mention::GuessedClass(id) => (id, source.class_name(JAVA, id).await?.is_some()),
        };
        let (mut catalog, mut covered) = (Catalog::default(), vec![mention]);
        if is_real {
            for platform in [JAVA, DOTNET] {
                let name = source.class_name(platform, id).await?;
                catalog.class_names.extend(name.map(|name| ClassName { platform, type_id: id, name }));
            }
            // After the names: that this succeeds shows that they did not fail for a node that is stopping.
            if let Some(ty) = source.binary_type(id).await? {
                let ordinals = ty.enum_values.iter().flatten().map(|value| value.ordinal);
                let variants = ty.schemas.iter().map(|schema| schema.id).chain(ordinals);
                covered.extend(variants.map(|variant| Mention::Type { id, variant }));
                catalog.types.push(to_raw_value(&ty).expect("a type is plain data"));
            }
        }
        let exists = !catalog.types.is_empty() || !catalog.class_names.is_empty();
        if exists {
            let request = PrepareRequest { catalog, ..PrepareRequest::default() };
            self.despite_cluster(async || self.cluster.prepare_restore(&request).await).await?;
        }
        let settled = &mut *self.types.settled.lock();
        settled.mentions.extend(covered);
        share(mention).filter(|_| !exists).into_iter().for_each(|share| settled.guesses[share] += 1);
        Ok(exists)
    }
}

#[cfg(test)]
mod tests {
    use firesteel_binary::code;

    use super::*;
    use crate::mentions::tests::object;

    #[test]
    fn text_cannot_use_up_the_guesses_and_certain_types_need_none() {
        let guess = |id: [u8; 4]| [&[code::BINARY_ENUM][..], &id].concat();
        let text = (0..15_000).flat_map(|n: u32| guess([n, n / 26, n / 676, 0].map(|n| b'A' + (n % 26) as u8)));
        let raw: Vec<u8> = text.chain(guess([1, 2, 3, 4])).chain(object(9, &[code::NULL], &[])).collect();
        let types = Types::default();
        let news = types.news([&object(8, &[code::NULL], &raw)[..]].into_iter());
        assert_eq!(news.len(), MAX_GUESSES + 3);
        assert!(news.contains(&Mention::GuessedType(0x0403_0201)) && types.has_skipped_guesses());
    }
}
