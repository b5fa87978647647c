//! Decides whether this node may claim the founding. No I/O and no clock; the crate's docs give the argument.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use firesteel_cluster::{Answer, Survey};

use crate::record::{Claim, Pod, Record};

/// How long the silent address of a deleted pod is feared. A kubelet kills a force-deleted pod's process about two
/// seconds after it hears of the deletion; the rest is for a slow kubelet.
pub const DELETION_GRACE: Duration = Duration::from_secs(10);

/// What one attempt saw, read in this order.
pub struct Round<'a> {
    pub survey: &'a Survey,
    pub record: &'a Record,
    /// From a consistent read, never from the watch.
    pub listed: &'a [Pod],
    pub now: Instant,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Found a cluster if this record can replace the very one that was read.
    Claim(Record),
    Wait(String),
}

/// What a round that found no member rests on.
#[derive(Debug, PartialEq, Eq)]
struct Evidence {
    claim: Option<Claim>,
    /// The process in each enrolled pod, by the pod's UID.
    processes: BTreeMap<String, String>,
}

#[derive(Debug, Default)]
pub struct Judge {
    /// Enrolled pods that are no longer listed, and when that was first seen.
    deleted: BTreeMap<Pod, Instant>,
    previous: Option<Evidence>,
}

impl Judge {
    /// The last addresses of deleted pods, which the next survey must include.
    pub fn deleted_addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.deleted.keys().map(|pod| pod.ip)
    }

    pub fn judge(&mut self, ours: Claim, round: &Round) -> Verdict {
        self.note_deletions(round);
        let previous = self.previous.take();
        let evidence = match self.no_member_runs(&ours, round) {
            Ok(evidence) => evidence,
            Err(reason) => return Verdict::Wait(reason),
        };
        if previous.as_ref() == Some(&evidence) {
            return Verdict::Claim(round.record.claiming(ours, round.listed));
        }
        self.previous = Some(evidence);
        Verdict::Wait("no pod has a cluster; asking them once more before founding one".into())
    }

    fn note_deletions(&mut self, round: &Round) {
        // An address is given out again only after the pod that had it was torn down.
        let unlisted = |pod: &&Pod| !round.listed.iter().any(|other| other.uid == pod.uid || other.ip == pod.ip);
        let since = |pod: &Pod| (pod.clone(), self.deleted.get(pod).copied().unwrap_or(round.now));
        self.deleted = round.record.pods.iter().filter(unlisted).map(since).collect();
    }

    fn no_member_runs(&self, ours: &Claim, round: &Round) -> Result<Evidence, String> {
        let answer = |pod: &Pod| {
            let found = round.survey.answers.iter().find(|(address, _)| address.ip() == pod.ip);
            found.map(|(_, answer)| answer).ok_or_else(|| format!("pod {} ({}) was not asked yet", pod.name, pod.ip))
        };
        let mut processes = BTreeMap::new();
        for pod in round.listed {
            let enrolled = round.record.pods.iter().any(|known| known.uid == pod.uid);
            let process = match answer(pod)? {
                Answer::Myself => ours.node_id.clone(),
                Answer::NoCluster { node_id, .. } => node_id.to_string(),
                // Feared even if it is not enrolled, in case someone has emptied the record.
                Answer::Silent => return Err(format!("pod {} ({}) is silent and may be a member", pod.name, pod.ip)),
                Answer::Refused if enrolled => {
                    return Err(format!("pod {} is not running, and its data folder may hold a cluster", pod.name));
                }
                Answer::Refused => continue,
            };
            if enrolled {
                processes.insert(pod.uid.clone(), process);
            }
        }
        if !processes.values().any(|process| *process == ours.node_id) {
            return Err("this pod is not enrolled behind the peers Service".into());
        }
        for name in &round.record.volumes {
            if !round.listed.iter().any(|pod| pod.name == *name && processes.contains_key(&pod.uid)) {
                return Err(format!(
                    "pod {name} has a volume that may hold a cluster, and has not answered; if that volume is lost, \
                     delete its claim"
                ));
            }
        }
        for (pod, since) in &self.deleted {
            let gone = match answer(pod)? {
                Answer::Refused => true,
                Answer::Silent => round.now.duration_since(*since) >= DELETION_GRACE,
                Answer::Myself | Answer::NoCluster { .. } => false,
            };
            if !gone {
                return Err(format!("the deleted pod {} ({}) may still be running", pod.name, pod.ip));
            }
        }
        // Our own claim is one whose answer was lost on the way back.
        if let Some(claim) = &round.record.claim
            && claim.node_id != ours.node_id
            && processes.values().any(|process| *process == claim.node_id)
        {
            return Err(format!("{} is founding the cluster", claim.consistent_id));
        }
        Ok(Evidence { claim: round.record.claim.clone(), processes })
    }
}

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
