//! Who founds the cluster when addresses come in no order.
//!
//! Naming the founder keeps two nodes from founding at once. It does not keep that node from founding twice: restarted
//! with an empty folder, it remembers nothing of the cluster that the others still run. So it founds only on a census
//! that is known to be complete, and not while anyone in it is silent.

use std::net::SocketAddr;

use firesteel_cluster::{Answer, Candidate, Discovery, DiscoveryError, Founding, Seeds, Survey};
use futures::FutureExt;
use futures::future::BoxFuture;

/// Where running nodes show their peer addresses.
pub trait Directory: Send + Sync + 'static {
    /// The addresses that are worth a try. The list may lag.
    fn list(&self) -> impl Future<Output = Result<Vec<SocketAddr>, String>> + Send;

    /// A list with every node that can show itself, taken after this node was shown; or why there is none yet.
    fn census(&self) -> impl Future<Output = Result<Vec<SocketAddr>, String>> + Send;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Founder {
    /// The node with this consistent id.
    Named(String),
    /// The `--founder` override: this node, whoever stays silent.
    ThisNode,
}

/// Finds peers in a directory, and at any seeds.
pub struct Finder<D> {
    pub directory: D,
    pub seeds: Option<Seeds>,
    pub founder: Founder,
}

impl<D: Directory> Finder<D> {
    async fn check_founding(&self, candidate: &Candidate, survey: &Survey) -> Result<(), String> {
        if let Founder::Named(founder) = &self.founder
            && *founder != candidate.consistent_id
        {
            self.directory.list().await?;
            let this = &candidate.consistent_id;
            return Err(format!("only the node {founder:?} founds the cluster, and this is {this:?}"));
        }
        // The override waits for this too, or it would found before a running member could have been heard.
        let census = self.directory.census().await?;
        let answer = |address| survey.answers.iter().find(|(at, _)| *at == address).map(|(_, answer)| answer);
        if let Some(new) = census.iter().find(|address| answer(**address).is_none()) {
            return Err(format!("{new} has just appeared, and has not been asked yet"));
        }
        if self.founder == Founder::ThisNode {
            return Ok(());
        }
        let way_out = |reason| format!("{reason}; if no cluster exists, start one node with --founder");
        let seeds = match &self.seeds {
            Some(seeds) => seeds.resolve_all().await.map_err(way_out)?,
            None => Vec::new(),
        };
        for &address in seeds.iter().chain(survey.answers.iter().map(|(address, _)| address)) {
            match answer(address) {
                Some(Answer::Silent) | None => {
                    return Err(way_out(format!("{address} is silent and may hold a cluster")));
                }
                Some(Answer::NoCluster { consistent_id, .. }) if *consistent_id == candidate.consistent_id => {
                    return Err(format!("the node at {address} has the founder's consistent id too; stop one of us"));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl<D: Directory> Discovery for Finder<D> {
    fn addresses(&self) -> BoxFuture<'_, Result<Vec<SocketAddr>, DiscoveryError>> {
        async move {
            let mut addresses = match &self.seeds {
                Some(seeds) => seeds.addresses().await?,
                None => Vec::new(),
            };
            match self.directory.list().await {
                Ok(shown) => addresses.extend(shown),
                Err(cause) if addresses.is_empty() => return Err(DiscoveryError(cause)),
                // A seed may still lead to the cluster. If none does, `may_found` gives the cause.
                Err(_) => {}
            }
            Ok(addresses)
        }
        .boxed()
    }

    fn may_found<'a>(
        &'a self,
        candidate: &'a Candidate,
        survey: &'a Survey,
    ) -> BoxFuture<'a, Result<Founding, DiscoveryError>> {
        self.check_founding(candidate, survey)
            .map(|it| Ok(it.map_or_else(Founding::Wait, |()| Founding::Found)))
            .boxed()
    }

    fn lists_every_node(&self) -> bool {
        false
    }
}

#[cfg(test)]
mod tests {
    use Answer::{Myself, Refused, Silent};
    use firesteel_metadata::NodeId;

    use super::*;

    type Fixed = Result<Vec<SocketAddr>, String>;

    impl Directory for Fixed {
        async fn list(&self) -> Self {
            self.clone()
        }

        async fn census(&self) -> Self {
            self.clone()
        }
    }

    fn at(port: u16) -> SocketAddr {
        ([127, 0, 0, 1], port).into()
    }

    fn finder(founder: Founder) -> Finder<Fixed> {
        Finder { directory: Ok((1..=3).map(at).collect()), seeds: None, founder }
    }

    fn starting(id: &str) -> Answer {
        Answer::NoCluster { node_id: NodeId(2), consistent_id: id.into() }
    }

    /// Why the node "a" waits, given the answers from port 1 on.
    async fn objection(finder: &Finder<Fixed>, answers: &[Answer]) -> String {
        let candidate = Candidate { node_id: NodeId(1), consistent_id: "a".into(), cluster_id: uuid::Uuid::nil() };
        let survey = Survey { answers: (1..).map(at).zip(answers.iter().cloned()).collect() };
        match finder.may_found(&candidate, &survey).await.unwrap() {
            Founding::Found => "none".into(),
            Founding::Wait(reason) => reason,
        }
    }

    #[tokio::test]
    async fn the_named_node_founds_unless_a_cluster_may_exist() {
        let named = finder(Founder::Named("a".into()));
        for (answers, expected) in [
            (&[Myself, starting("b"), Refused][..], "none"),
            (&[Myself, Silent, Refused], "127.0.0.1:2 is silent"),
            (&[Myself, Refused], "127.0.0.1:3 has just appeared"),
            // A peer that only the folder records.
            (&[Myself, Refused, Refused, Silent], "127.0.0.1:4 is silent"),
            (&[Myself, starting("a"), Refused], "the node at 127.0.0.1:2 has the founder's consistent id"),
        ] {
            let reason = objection(&named, answers).await;
            assert!(reason.starts_with(expected), "{answers:?}: {reason}");
        }
        let other = objection(&finder(Founder::Named("b".into())), &[Myself, Refused, Refused]).await;
        assert_eq!(other, r#"only the node "b" founds the cluster, and this is "a""#);
    }

    #[tokio::test]
    async fn a_seed_that_has_not_answered_blocks_too() {
        let seeded = Finder { seeds: "127.0.0.1:4".parse().ok(), ..finder(Founder::Named("a".into())) };
        assert!(objection(&seeded, &[Myself, Refused, Refused]).await.starts_with("127.0.0.1:4 is silent"));
    }

    #[tokio::test]
    async fn the_override_passes_over_silence_but_needs_a_census() {
        let forced = finder(Founder::ThisNode);
        assert_eq!(objection(&forced, &[Myself, Silent, Silent]).await, "none");
        assert_eq!(objection(&Finder { directory: Err("down".into()), ..forced }, &[Myself]).await, "down");
    }

    #[tokio::test]
    async fn seeds_are_asked_while_the_directory_fails() {
        let broken = Finder { directory: Err("down".into()), ..finder(Founder::Named("b".into())) };
        assert_eq!(broken.addresses().await, Err(DiscoveryError::new("down")));
        let seeded = Finder { seeds: "127.0.0.1:1".parse().ok(), ..broken };
        assert_eq!(seeded.addresses().await, Ok(vec![at(1)]));
        assert_eq!(objection(&seeded, &[Refused]).await, "down");
    }
}
