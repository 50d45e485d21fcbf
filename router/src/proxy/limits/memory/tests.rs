use super::*;

const MIB: usize = 1 << 20;

fn defaults() -> Arc<Memory> {
    Memory::new(640 * MIB, 64 * MIB)
}

fn pod(memory: &Arc<Memory>) -> Budget {
    Budget::new(memory.pod_account(String::new()))
}

/// Takes requests until one is refused.
fn fill(budget: &Budget) -> Vec<Charge> {
    let mut requests = Vec::new();
    while budget.admit().is_ok() {
        requests.push(budget.charge(Use::State, REQUEST_BYTES));
    }
    requests
}

#[test]
fn a_lone_caller_may_take_all_but_the_reserve_and_gets_room_back() {
    let memory = defaults();
    let heavy = pod(&memory);
    let mut requests = fill(&heavy);
    assert_eq!((memory.used(), heavy.admit()), (560 * MIB, Err(Reason::MemoryLimit)));
    assert!(!heavy.refuses_connections() && !heavy.is_overdrawn());
    requests.pop();
    assert_eq!(heavy.admit(), Ok(()));
}

#[test]
fn the_reserve_serves_many_callers_beside_a_heavy_one() {
    let memory = defaults();
    let _heavy = fill(&pod(&memory));
    let others: Vec<_> = (0..20).map(|_| fill(&pod(&memory))).collect();
    assert!(others.iter().all(|requests| requests.len() > 80));
    let next = pod(&memory);
    assert!(!next.is_short() && !next.is_overdrawn() && next.room_for_copies(Use::Retry) > 0);
}

#[test]
fn many_clients_of_a_gateway_leave_room_for_pods() {
    let memory = defaults();
    let client = |number: u8| Budget::new(memory.address_account([10, 0, 0, number].into()));
    let _held: Vec<_> = (0..200).map(|number| fill(&client(number))).collect();
    assert!(memory.used() <= 621 * MIB, "{}", memory.used());
    assert!(fill(&pod(&memory)).len() > 70);
}

#[test]
fn quiet_streams_and_shared_connections_shrink_no_buffer() {
    let memory = defaults();
    let caller = pod(&memory);
    let _quiet = caller.charge(Use::State, 10_000 * REQUEST_BYTES);
    let _shared = memory.shared_budget().charge(Use::Waiting, 100 * MIB);
    assert_eq!((caller.admit(), caller.buffer_limit(0), caller.grant_limit(0)), (Ok(()), 8 * MIB, 8 * MIB));
}

#[test]
fn full_backend_connections_are_reset_before_a_pod_that_did_not_fill_them() {
    let memory = defaults();
    for flood in [pod(&memory), Budget::new(memory.address_account([10, 0, 0, 1].into()))] {
        let _requests = fill(&flood);
        let connect = || flood.for_pooled_connection().charge(Use::State, MIB / 4);
        let mut connections = vec![connect()];
        while !connections[0].budget().is_overdrawn() {
            connections.push(connect());
        }
        let bystander = pod(&memory);
        let _response = bystander.charge(Use::Waiting, MIB);
        assert_eq!((bystander.admit(), bystander.is_overdrawn()), (Ok(()), false));
    }
}

#[test]
fn a_caller_whose_buffers_fill_past_the_total_leaves_the_others_their_reserve() {
    let memory = defaults();
    let flood = pod(&memory);
    let mut charges = fill(&flood);
    charges.extend((0..100).map(|_| flood.charge(Use::Waiting, MIB)));
    assert!(memory.used() > 640 * MIB && flood.is_overdrawn());
    for other in [pod(&memory), Budget::new(memory.address_account([10, 0, 0, 1].into()))] {
        let _response = other.charge(Use::Waiting, MIB);
        assert_eq!((other.admit(), other.is_overdrawn()), (Ok(()), false));
    }
    // The order in which it frees its memory does not matter.
    let _rest = charges.split_off(charges.len() / 2);
    drop(charges);
    assert_eq!((memory.overdrafts.load(Relaxed), flood.is_overdrawn()), (0, false));
}

#[test]
fn waiting_bytes_shrink_buffers_then_refuse_requests_and_then_reset_streams() {
    let memory = defaults();
    let caller = pod(&memory);
    for (waiting, buffer, admitted, is_overdrawn) in [
        (16, 4, Ok(()), false),
        (32, 0, Ok(()), false),
        (64, 0, Err(Reason::UnreadLimit), false),
        (128, 0, Err(Reason::UnreadLimit), true),
    ] {
        let _waiting = caller.charge(Use::Waiting, waiting * MIB);
        assert_eq!(
            (caller.buffer_limit(0), caller.admit(), caller.is_overdrawn()),
            (buffer * MIB, admitted, is_overdrawn)
        );
        assert_eq!(pod(&memory).buffer_limit(0), 8 * MIB, "another caller");
    }
}

#[test]
fn all_grants_together_fit_if_they_are_filled() {
    let memory = defaults();
    let mut grants = Vec::new();
    for _ in 0..100 {
        let caller = pod(&memory);
        for _ in 0..100 {
            grants.push(caller.charge(Use::Granted, caller.grant_limit(0)));
        }
        assert!(caller.of(Use::Granted) <= 32 * MIB && !caller.is_short());
    }
    assert!((500 * MIB..=560 * MIB).contains(&grants.iter().map(Charge::bytes).sum()));
}

#[test]
fn an_address_or_an_ipv6_network_has_one_account_while_it_is_in_use() {
    let memory = Memory::new(MIB, MIB);
    let of = |address: &str| memory.address_account(address.parse().unwrap());
    for (one, other, same) in [
        ("10.0.0.1", "10.0.0.1", true),
        ("10.0.0.1", "10.0.0.2", false),
        ("fd00::1", "fd00::2", true),
        ("fd00::1", "fd00:0:0:1::1", false),
    ] {
        assert_eq!(Arc::ptr_eq(&of(one), &of(other)), same, "{one} and {other}");
    }
    assert!(memory.addresses.lock().is_empty());
}
