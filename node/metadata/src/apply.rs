//! What each command does.

use std::collections::BTreeSet;
use std::sync::Arc;

use firesteel_binary::BinaryType;

use crate::failover::{Restart, new_table};
use crate::{
    Applied, Baseline, BaselineChange, BaselinePolicy, CacheConfig, CacheDescriptor, CacheUid, ClusterState, Command,
    Departure, Epoch, Identity, IfExists, MAX_CACHES, MAX_MEMBERS, MAX_NAME_BYTES, MAX_TYPES, Member, MemberStatus,
    Metadata, NodeId, Rejection, Seat, TableId, cache_id,
};

/// Each generation counts versions in a range of its own, above any that the lost majority can have reached.
const VERSIONS_PER_GENERATION: u64 = 1 << 40;

/// Whether a command changed anything.
type Changed = Result<bool, Rejection>;

impl Metadata {
    /// Applies a command. A rejected one, and one with nothing left to do, leave the metadata as it was.
    pub fn apply(&mut self, command: &Command) -> Result<Applied, Rejection> {
        if !self.is_founded() && !matches!(command, Command::Found { .. }) {
            return Err(Rejection::NotFounded);
        }
        let version = match command {
            Command::Reform { generation, .. } => generation.saturating_sub(1).saturating_mul(VERSIONS_PER_GENERATION),
            _ => self.version + 1,
        };
        if self.change(command, version)? {
            assert!(version > self.version, "the metadata version went back");
            self.version = version;
        }
        Ok(Applied { version: self.version })
    }

    fn change(&mut self, command: &Command, version: u64) -> Changed {
        match command {
            Command::Found { cluster_id, .. } if self.is_founded() => {
                if *cluster_id == self.cluster_id {
                    Ok(false)
                } else {
                    Err(Rejection::AlreadyFounded(self.cluster_id))
                }
            }
            Command::Found { cluster_id, settings, founder } => {
                self.admit(founder, None, 0, version)?;
                self.baseline = Arc::new(Baseline::new(vec![seat_of(founder)]));
                (self.cluster_id, self.generation) = (*cluster_id, 1);
                (self.state, self.baseline_policy) = (settings.state, settings.baseline);
                Ok(true)
            }
            Command::Admit { identity, replaces, seen } => self.admit(identity, *replaces, *seen, version),
            Command::MarkStopping { node } => Ok(self.mark(*node, MemberStatus::Stopping, version)),
            Command::MarkDown { node, departure: Departure::Offline } => {
                Ok(self.mark(*node, MemberStatus::Offline, version))
            }
            Command::MarkDown { node, departure: Departure::Gone } => Ok(self.mark(*node, MemberStatus::Gone, version)),
            Command::Reform { generation, survivors } => self.reform(*generation, survivors, version),
            Command::ChangeBaseline { change, ids } => self.change_baseline(*change, ids, version),
            Command::ExpireSeat { consistent_id, since } => match self.members.get(consistent_id) {
                Some(member) if !member.is_live() && member.since == *since => {
                    self.change_baseline(BaselineChange::Remove, std::slice::from_ref(consistent_id), version)
                }
                _ => Ok(false),
            },
            Command::SetState(state) => Ok(std::mem::replace(&mut self.state, *state) != *state),
            Command::CreateCache { config, if_exists, token, checks_tables } => {
                self.create_cache(config, *if_exists, *token, *checks_tables, version)
            }
            Command::DestroyCache(uid) => self.destroy_cache(*uid),
            Command::RegisterType(ty) => self.register_type(ty),
            Command::RegisterClassName { platform, type_id, name } => {
                self.register_class_name(*platform, *type_id, name)
            }
            Command::Reassign { proposer, changes } => {
                let changed = self.reassign(*proposer, changes, Epoch(version));
                if changed {
                    self.forget_the_gone();
                }
                Ok(changed)
            }
            Command::ResetLost => {
                let before = self.restarted_partitions;
                self.fail_over(Epoch(version), Restart::All);
                let changed = self.restarted_partitions != before;
                if changed {
                    self.topology.raise_minor();
                    self.forget_the_gone();
                }
                Ok(changed)
            }
            Command::Offer(offers) => {
                let changed = self.take_offers(offers);
                if changed {
                    self.fail_over(Epoch(version), Restart::ByPolicy);
                    self.forget_the_gone();
                }
                Ok(changed)
            }
            Command::Forfeit { node, copies } => {
                let changed = self.forfeit(*node, copies);
                if changed {
                    self.topology.raise_minor();
                    self.fail_over(Epoch(version), Restart::ByPolicy);
                }
                Ok(changed)
            }
            Command::Listen(subscription) => self.listen(subscription, version),
            Command::Unlisten(ids) => Ok(self.unlisten(ids)),
            Command::AlterCache(alteration) => self.alter(alteration, version),
        }
    }

    fn admit(&mut self, identity: &Identity, replaces: Option<NodeId>, seen: u64, version: u64) -> Changed {
        let id = &identity.consistent_id;
        if id.is_empty() || id.len().max(identity.zone.as_ref().map_or(0, String::len)) > MAX_NAME_BYTES {
            let reason = format!("a consistent id needs 1 to {MAX_NAME_BYTES} bytes, and a zone may have as many");
            return Err(Rejection::InvalidNode(reason));
        }
        self.check_regions(identity)?;
        match self.members.get(id) {
            Some(same) if same.node_id() == identity.node_id && same.is_live() => return Ok(false),
            Some(same) if same.node_id() == identity.node_id && seen < same.since => {
                return Err(Rejection::UnawareOfDeparture(same.since));
            }
            Some(other) if other.is_live() && replaces != Some(other.node_id()) => {
                return Err(Rejection::IdInUse(id.clone()));
            }
            Some(_) => {}
            None if self.members.len() >= MAX_MEMBERS => return Err(too_many("nodes", MAX_MEMBERS)),
            None => {
                if matches!(self.baseline_policy, BaselinePolicy::Auto { .. }) {
                    let seats = self.baseline.seats().iter().cloned().chain([seat_of(identity)]);
                    self.baseline = Arc::new(Baseline::new(seats.collect()));
                }
            }
        }
        let mut former = self.members.get(id).map(|old| self.runs_on_record(old)).unwrap_or_default();
        former.retain(|&run| run != identity.node_id);
        let returning = self.members.get(id).filter(|same| same.node_id() == identity.node_id);
        let order = returning.map_or(self.topology.major + 1, |same| same.order);
        let member = Member { identity: identity.clone(), status: MemberStatus::Online, since: version, order, former };
        self.members.insert(id.clone(), member);
        self.members_changed(version);
        Ok(true)
    }

    /// Moves a member on towards being gone. Only an admission moves it back.
    fn mark(&mut self, node: NodeId, status: MemberStatus, version: u64) -> bool {
        use MemberStatus::{Gone, Offline, Online, Stopping};
        let Some(member) = self.members.values_mut().find(|member| member.node_id() == node) else { return false };
        if !matches!((member.status, status), (Online, _) | (Stopping, Offline | Gone) | (Offline, Gone)) {
            return false;
        }
        (member.status, member.since) = (status, version);
        self.members_changed(version);
        true
    }

    fn reform(&mut self, generation: u64, survivors: &[NodeId], version: u64) -> Changed {
        if generation < self.generation {
            return Err(Rejection::StaleGeneration(self.generation));
        }
        if generation == self.generation {
            return Ok(false);
        }
        self.generation = generation;
        for member in self.members.values_mut().filter(|member| !survivors.contains(&member.node_id())) {
            (member.status, member.since) = (MemberStatus::Gone, version);
        }
        self.members_changed(version);
        Ok(true)
    }

    fn members_changed(&mut self, version: u64) {
        self.topology.raise_major();
        self.fail_over(Epoch(version), Restart::ByPolicy);
        self.forget_the_gone();
        self.drop_stranded_listeners();
    }

    /// A member with a complete copy of persistent data stays, or a recovery would not know to wait for it.
    fn forget_the_gone(&mut self) {
        let is_spent = |(id, member): &(&String, &Member)| {
            member.status == MemberStatus::Gone && !self.baseline.contains(id) && self.runs_on_record(member).is_empty()
        };
        let spent: BTreeSet<String> = self.members.iter().filter(is_spent).map(|(id, _)| id.clone()).collect();
        self.members.retain(|id, _| !spent.contains(id));
    }

    fn change_baseline(&mut self, change: BaselineChange, ids: &[String], version: u64) -> Changed {
        let refuse = |reason: String| Err(Rejection::InvalidBaseline(reason));
        let named: BTreeSet<&str> = ids.iter().map(String::as_str).collect();
        let stays = |seat: &&Seat| match change {
            BaselineChange::Add => true,
            BaselineChange::Remove => !named.contains(seat.consistent_id.as_str()),
            BaselineChange::Set => named.contains(seat.consistent_id.as_str()),
        };
        let mut seats: Vec<Seat> = self.baseline.seats().iter().filter(stays).cloned().collect();
        for &id in named.iter().filter(|id| change != BaselineChange::Remove && !self.baseline.contains(id)) {
            match self.members.get(id) {
                Some(member) if member.status == MemberStatus::Online => seats.push(seat_of(&member.identity)),
                Some(_) => return refuse(format!("the node {id:?} is not online")),
                None => return refuse(format!("the cluster has no node {id:?}")),
            }
        }
        if seats == self.baseline.seats() {
            return Ok(false);
        }
        if !seats.iter().any(|seat| self.members[&seat.consistent_id].status == MemberStatus::Online) {
            return refuse("no online node would be left to hold the data".into());
        }
        let loses_seat = |id: &&str| self.baseline.contains(id) && seats.iter().all(|seat| seat.consistent_id != *id);
        if let Some(id) = self.awaited_nodes().into_iter().find(loses_seat) {
            return refuse(format!(
                "the node {id:?} holds the last copy of persistent data; start it, or give that data up with \
                 `firesteel reset-lost`"
            ));
        }
        self.baseline = Arc::new(Baseline::new(seats));
        self.members_changed(version);
        Ok(true)
    }

    pub(crate) fn require_writable(&self) -> Result<(), Rejection> {
        match self.state {
            ClusterState::Active => Ok(()),
            ClusterState::ReadOnly => Err(Rejection::ReadOnly),
            ClusterState::Inactive => Err(Rejection::Inactive),
        }
    }

    fn create_cache(
        &mut self,
        config: &CacheConfig,
        if_exists: IfExists,
        token: u64,
        checks_tables: bool,
        version: u64,
    ) -> Changed {
        if checks_tables {
            config.validate()?
        } else {
            config.validate_names()?
        }
        let id = cache_id(&config.name);
        match self.caches.get(&id) {
            Some(other) if other.config.name != config.name => {
                let reason = format!("its name has the same cache id ({id}) as that of {:?}", other.config.name);
                return Err(Rejection::InvalidCache(reason));
            }
            Some(same) if if_exists != IfExists::Fail || same.token == token => return Ok(false),
            Some(_) => return Err(Rejection::CacheExists(config.name.clone())),
            None if self.caches.len() >= MAX_CACHES => return Err(too_many("caches", MAX_CACHES)),
            None if if_exists == IfExists::Declare => {}
            None => self.require_writable()?,
        }
        if checks_tables {
            self.check_sql_names(config)?;
        }
        // A new cache has lost nothing, so it does not share a table with caches that have.
        let (region, kind) = self.find_region(config.data_region.as_deref())?;
        let shape = config.shape(kind);
        let shared = self.tables.iter().find(|(_, it)| it.shape == shape && &*it.region == region && it.lost == 0);
        let table = shared.map_or(TableId(version), |(id, _)| *id);
        if shared.is_none() {
            self.tables.insert(table, Arc::new(new_table(&self.roster(), shape, region, Epoch(version))));
        }
        let (uid, config) = (CacheUid { id, created: version }, config.clone());
        let descriptor = CacheDescriptor { uid, table, config, token, altered: 0, alterations: Vec::new() };
        Arc::make_mut(&mut self.caches).insert(id, Arc::new(descriptor));
        self.topology.raise_minor();
        Ok(true)
    }

    fn destroy_cache(&mut self, uid: CacheUid) -> Changed {
        let Some(table) = self.cache(uid).map(|cache| cache.table) else { return Ok(false) };
        self.require_writable()?;
        Arc::make_mut(&mut self.caches).remove(&uid.id);
        if self.caches.values().all(|cache| cache.table != table) {
            self.tables.remove(&table);
        }
        self.drop_stranded_listeners();
        self.topology.raise_minor();
        Ok(true)
    }

    fn register_type(&mut self, ty: &BinaryType) -> Changed {
        let merged = match self.types.get(&ty.id) {
            Some(known) => known.merge(ty),
            None if self.types.len() >= MAX_TYPES => return Err(too_many("binary types", MAX_TYPES)),
            None => ty.validate().map(|()| Some(ty.clone())),
        };
        let Some(merged) = merged.map_err(|error| Rejection::InvalidType(error.to_string()))? else { return Ok(false) };
        if merged.affinity_field.is_some() && !self.types.contains_key(&ty.id) {
            // Partition maps tell clients of affinity fields.
            self.topology.raise_minor();
        }
        Arc::make_mut(&mut self.types).insert(ty.id, Arc::new(merged));
        Ok(true)
    }

    fn register_class_name(&mut self, platform: u8, type_id: i32, name: &str) -> Changed {
        let refuse = |reason: String| Err(Rejection::InvalidType(reason));
        match self.class_name(platform, type_id) {
            Some(known) if known == name => Ok(false),
            Some(known) => refuse(format!("the type id {type_id} stands for {known:?}, so it cannot for {name:?}")),
            None if name.len() > MAX_NAME_BYTES => refuse(format!("a class name may have {MAX_NAME_BYTES} bytes")),
            None if self.class_names.len() >= MAX_TYPES => Err(too_many("class names", MAX_TYPES)),
            None => {
                Arc::make_mut(&mut self.class_names).entry(type_id).or_default().insert(platform, name.into());
                Ok(true)
            }
        }
    }
}

fn seat_of(identity: &Identity) -> Seat {
    Seat { consistent_id: identity.consistent_id.clone(), zone: identity.zone.clone() }
}

pub(crate) fn too_many(what: &str, limit: usize) -> Rejection {
    Rejection::TooMany { what: what.into(), limit }
}
