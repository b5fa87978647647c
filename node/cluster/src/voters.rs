//! Who should vote in the metadata group.

use std::collections::BTreeSet;

use firesteel_metadata::FolderId;

/// Five survive two failures. More would only make each change wait for more disks.
const MAX_VOTERS: usize = 5;

/// A folder in the group. Both enums list the better choice first.
#[derive(Clone, Debug)]
pub struct Contender<'a> {
    pub folder: FolderId,
    pub consistent_id: &'a str,
    pub zone: Option<&'a str>,
    pub in_baseline: bool,
    pub role: Role,
    pub condition: Condition,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Leader,
    Voter,
    Learner,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    Online,
    /// Handing over its data.
    Stopping,
    /// In a persistent cluster: it answers, but is not admitted yet.
    Returning,
    /// Silent, or not admitted yet.
    Doubtful,
    /// In a persistent cluster: about to exit, and to come back with its folder.
    Parting,
    /// Gone, or its seat has another folder now.
    Crashed,
    /// Waiting to be relieved of its vote.
    Leaving,
}

impl Condition {
    pub fn is_up(self) -> bool {
        self <= Self::Stopping
    }

    /// Counting more than those that are up keeps a persistent cluster from shrinking to one voter as it stops or
    /// starts, and so from depending on that one folder.
    fn helps_commit(self) -> bool {
        self <= Self::Returning || self == Self::Parting
    }
}

/// An odd number of the baseline's nodes, up to five, spread over zones, and otherwise as few changes as can be.
///
/// A crashed or parting voter keeps its vote until an online learner can take it. A majority of the chosen always
/// answers, so the change can commit. If no node of the baseline is up, any one node that is keeps the group alive.
pub fn choose(contenders: &[Contender]) -> BTreeSet<FolderId> {
    let may_vote = |contender: &&Contender| match contender.role {
        Role::Learner => contender.condition == Condition::Online,
        Role::Leader | Role::Voter => contender.condition != Condition::Leaving,
    };
    let eligible: Vec<&Contender> = contenders.iter().filter(may_vote).filter(|seated| seated.in_baseline).collect();
    let mut chosen = spread(eligible.clone());
    if 2 * chosen.iter().filter(|voter| voter.condition.helps_commit()).count() <= chosen.len() {
        chosen = spread(eligible.into_iter().filter(|voter| voter.condition.helps_commit()).collect());
    }
    if chosen.is_empty() {
        let up = contenders.iter().filter(|contender| contender.condition.is_up());
        chosen.extend(up.min_by_key(|contender| (contender.role, contender.condition, contender.consistent_id)));
    }
    if chosen.is_empty() {
        chosen.extend(contenders.iter().filter(|contender| contender.role != Role::Learner));
    }
    chosen.iter().map(|voter| voter.folder).collect()
}

fn spread<'a, 'b>(mut pool: Vec<&'a Contender<'b>>) -> Vec<&'a Contender<'b>> {
    // One folder for each seat: the new one, once it is online.
    pool.sort_by_key(|contender| (contender.consistent_id, contender.condition));
    pool.dedup_by_key(|contender| contender.consistent_id);
    let count = pool.len().min(MAX_VOTERS);
    let count = if count.is_multiple_of(2) { count.saturating_sub(1) } else { count };

    let mut chosen: Vec<&Contender> = Vec::new();
    while chosen.len() < count {
        let rank = |contender: &Contender<'b>| {
            let neighbours = chosen.iter().filter(|voter| voter.zone == contender.zone).count();
            let Contender { role, condition, consistent_id, .. } = *contender;
            (condition >= Condition::Parting, neighbours, role == Role::Learner, condition, role, consistent_id)
        };
        let Some(best) = (0..pool.len()).min_by_key(|position| rank(pool[*position])) else { break };
        chosen.push(pool.swap_remove(best));
    }
    chosen
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// Each word is a seat's letter, then any of: `*` leader, `+` voter, `~` stopping, `?` doubtful, `!` crashed,
    /// `>` leaving, `^` returning, `/` parting, `-` outside the baseline, and `@zone`. The answer names the chosen words without their marks.
    fn chosen(group: &str) -> String {
        let words: Vec<&str> = group.split(' ').collect();
        let conditions = [
            ('~', Condition::Stopping),
            ('?', Condition::Doubtful),
            ('!', Condition::Crashed),
            ('>', Condition::Leaving),
            ('^', Condition::Returning),
            ('/', Condition::Parting),
        ];
        let contenders: Vec<Contender> = (words.iter().zip(0..))
            .map(|(word, folder)| Contender {
                folder: FolderId(folder),
                consistent_id: &word[..1],
                zone: word.split_once('@').map(|(_, zone)| zone),
                in_baseline: !word.contains('-'),
                role: [('*', Role::Leader), ('+', Role::Voter)]
                    .into_iter()
                    .find_map(|(mark, role)| word.contains(mark).then_some(role))
                    .unwrap_or(Role::Learner),
                condition: (conditions.into_iter())
                    .find_map(|(mark, condition)| word.contains(mark).then_some(condition))
                    .unwrap_or(Condition::Online),
            })
            .collect();
        let name = |folder: FolderId| words[folder.0 as usize].split(|c: char| !c.is_alphanumeric()).next().unwrap();
        choose(&contenders).into_iter().map(name).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn an_odd_number_up_to_five_vote() {
        assert_eq!(chosen("a b*"), "b");
        assert_eq!(chosen("a* b c"), "a b c");
        assert_eq!(chosen("a b+ c+ d*"), "b c d");
        assert_eq!(chosen("a b c d e+ f+ g*"), "a b e f g");
        assert_eq!(chosen("a* b c?"), "a");
    }

    #[test]
    fn voters_are_spread_over_zones() {
        assert_eq!(chosen("a*@x b+@x c+@y d@z"), "a c d");
        assert_eq!(chosen("a*@x b+@x c+@y d@y"), "a b c");
    }

    #[test]
    fn a_crashed_voter_stays_until_it_can_be_replaced() {
        assert_eq!(chosen("a* b+ c+!"), "a b c");
        assert_eq!(chosen("a* b+ c+? d"), "a b c");
        assert_eq!(chosen("a* b+ c+! d"), "a b d");
        assert_eq!(chosen("a* b+ c1+! c2?"), "a b c1");
        assert_eq!(chosen("a* b+ c1+! c2"), "a b c2");
    }

    #[test]
    fn scaling_in_and_leaving_take_the_vote() {
        assert_eq!(chosen("a+ b+ c+ d+- e*-"), "a b c");
        assert_eq!(chosen("a+ b+- c*-"), "a");
        assert_eq!(chosen("a*> b+ c+!"), "b");
        assert_eq!(chosen("a*~ b+ c+>"), "b");
        assert_eq!(chosen("a*> b-"), "b");
        assert_eq!(chosen("a*> b+> c+> d>"), "a b c");
    }

    #[test]
    fn a_persistent_cluster_keeps_its_voters_through_a_stop_and_a_start() {
        assert_eq!(chosen("a*/ b+ c+ d"), "b c d");
        assert_eq!(chosen("a*/ b"), "b");
        assert_eq!(chosen("a*/ b-"), "a");
        assert_eq!(chosen("a*/ b+ c+ d~"), "a b c");
        assert_eq!(chosen("a* b+/ c+!"), "a b c");
        assert_eq!(chosen("a* b+^ c+?"), "a b c");
    }

    #[test]
    fn any_choice_can_commit_and_is_final() {
        use Condition::*;
        for seed in 0..3000 {
            let mut rng = StdRng::seed_from_u64(seed);
            let mut group: Vec<Contender> = (["a", "b", "c", "d", "e", "f", "g", "h"].into_iter().zip(0..))
                .take(rng.random_range(1..=8))
                .map(|(consistent_id, folder)| Contender {
                    folder: FolderId(folder),
                    consistent_id,
                    zone: *[None, Some("x"), Some("y")].choose(&mut rng).unwrap(),
                    in_baseline: rng.random_bool(0.85),
                    role: *[Role::Voter, Role::Learner].choose(&mut rng).unwrap(),
                    condition: *[Online, Online, Online, Stopping, Returning, Doubtful, Parting, Crashed, Leaving]
                        .choose(&mut rng)
                        .unwrap(),
                })
                .collect();
            (group[0].role, group[0].condition) = (Role::Leader, Online);

            let voters = choose(&group);
            let up = group.iter().filter(|node| voters.contains(&node.folder) && node.condition.helps_commit()).count();
            assert!([1, 3, 5].contains(&voters.len()) && 2 * up > voters.len(), "seed {seed}");
            for node in &mut group {
                node.role = if voters.contains(&node.folder) { Role::Voter } else { Role::Learner };
            }
            assert_eq!(choose(&group), voters, "seed {seed}");
        }
    }
}
