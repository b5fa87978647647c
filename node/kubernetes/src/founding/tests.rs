use firesteel_metadata::NodeId;

use super::*;

pub fn pod(n: u8) -> Pod {
    Pod { name: format!("demo-{n}"), uid: format!("uid-{n}"), ip: [10, 0, 0, n].into() }
}

pub fn claim(node: u64) -> Claim {
    Claim { node_id: NodeId(node).to_string(), consistent_id: format!("node-{node}"), cluster_id: node.to_string() }
}

pub fn looking(node: u64) -> Answer {
    Answer::NoCluster { node_id: NodeId(node), consistent_id: String::new() }
}

/// Process 100 in pod 0, and what it sees of pods 1 and 2.
struct Scene {
    judge: Judge,
    record: Record,
    listed: Vec<Pod>,
    answers: Vec<Answer>,
    now: Instant,
}

impl Scene {
    /// After a cluster that process 1 founded.
    fn new(others: [Answer; 2]) -> Self {
        let listed = vec![pod(0), pod(1), pod(2)];
        let mut record = Record::default();
        (record.pods, record.claim) = (listed.clone(), Some(claim(1)));
        let answers = [Answer::Myself].into_iter().chain(others).collect();
        Self { judge: Judge::default(), record, listed, answers, now: Instant::now() }
    }

    fn round(&mut self) -> Verdict {
        let answers = (0..).zip(&self.answers).map(|(n, answer)| ((pod(n).ip, 47500).into(), answer.clone())).collect();
        let round = Round { survey: &Survey { answers }, record: &self.record, listed: &self.listed, now: self.now };
        self.judge.judge(claim(100), &round)
    }

    #[track_caller]
    fn claims(&mut self) -> Record {
        assert!(matches!(self.round(), Verdict::Wait(reason) if reason.contains("once more")));
        let Verdict::Claim(record) = self.round() else { panic!("the second round did not claim") };
        assert_eq!(record.claim, Some(claim(100)));
        record
    }

    #[track_caller]
    fn waits(&mut self, part: &str) {
        for _ in 0..3 {
            let verdict = self.round();
            assert!(matches!(&verdict, Verdict::Wait(reason) if reason.contains(part)), "{verdict:?}");
        }
    }
}

#[test]
fn founds_again_when_all_containers_restarted() {
    Scene::new([looking(11), looking(12)]).claims();
}

#[test]
fn a_pod_that_never_ran_does_not_hold_up_the_founding() {
    let mut scene = Scene::new([Answer::Refused, Answer::Refused]);
    (scene.record.pods, scene.record.claim) = (vec![pod(0)], None);
    scene.claims();
}

#[test]
fn every_pod_with_a_volume_must_say_that_it_is_blank() {
    // The resource was made anew over its volumes, so the record knows nothing of the other pods.
    let mut scene = Scene::new([looking(11), Answer::Refused]);
    (scene.record.pods, scene.record.claim) = (vec![pod(0), pod(1)], None);
    scene.record.volumes = vec![pod(0).name, pod(1).name, pod(2).name];
    scene.waits("pod demo-2 has a volume");
    scene.listed.pop();
    scene.now += 100 * DELETION_GRACE;
    scene.waits("pod demo-2 has a volume");

    scene.listed.push(pod(2));
    scene.record.pods.push(pod(2));
    scene.answers[2] = looking(12);
    scene.claims();
}

#[test]
fn waits_for_a_claimant_until_it_has_restarted() {
    let mut scene = Scene::new([looking(1), looking(12)]);
    scene.waits("node-1 is founding");
    scene.answers[1] = looking(11);
    scene.claims();
}

#[test]
fn repeats_a_claim_whose_answer_was_lost() {
    let mut scene = Scene::new([looking(11), looking(12)]);
    scene.record.claim = Some(claim(100));
    scene.claims();
}

#[test]
fn time_never_makes_a_listed_pod_gone() {
    for (answer, reason) in [(Answer::Silent, "is silent"), (Answer::Refused, "is not running")] {
        let mut scene = Scene::new([looking(11), answer]);
        scene.waits(reason);
        scene.now += 100 * DELETION_GRACE;
        scene.waits(reason);
    }
}

#[test]
fn a_stale_watch_hides_nobody() {
    let mut scene = Scene::new([looking(11), looking(12)]);
    scene.answers.pop();
    scene.waits("demo-2 (10.0.0.2) was not asked");
}

#[test]
fn an_emptied_record_does_not_excuse_a_silent_pod() {
    let mut scene = Scene::new([Answer::Silent, looking(12)]);
    scene.record = Record::default().enrolling(&pod(0)).unwrap();
    scene.waits("is silent");
}

#[test]
fn a_deleted_pod_is_outwaited_and_then_forgotten() {
    let mut scene = Scene::new([looking(11), Answer::Silent]);
    scene.listed.pop();
    scene.waits("deleted pod demo-2");
    assert_eq!(scene.judge.deleted_addresses().collect::<Vec<_>>(), [pod(2).ip]);
    scene.now += DELETION_GRACE;
    assert_eq!(scene.claims().pods, [pod(0), pod(1)]);
}

#[test]
fn a_deleted_pod_that_answers_is_never_outwaited() {
    let mut scene = Scene::new([looking(11), looking(12)]);
    scene.listed.pop();
    scene.waits("deleted pod demo-2");
    scene.now += 100 * DELETION_GRACE;
    scene.waits("deleted pod demo-2");
}

#[test]
fn a_deleted_pod_is_gone_at_once_if_its_address_refuses_or_was_given_out_again() {
    let mut scene = Scene::new([Answer::Refused, looking(12)]);
    scene.listed = vec![pod(0), Pod { uid: "successor".into(), ..pod(2) }];
    scene.claims();
}

#[test]
fn a_restart_between_two_rounds_starts_the_count_again() {
    let mut scene = Scene::new([looking(11), looking(12)]);
    scene.round();
    scene.answers[2] = looking(22);
    scene.claims();
}

#[test]
fn a_pod_outside_the_record_never_founds() {
    let mut scene = Scene::new([looking(11), looking(12)]);
    scene.record.pods.remove(0);
    scene.waits("not enrolled");
}
