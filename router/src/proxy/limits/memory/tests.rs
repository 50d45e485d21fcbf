use futures_util::FutureExt;

use super::*;

const MIB: usize = 1 << 20;

fn fill(budget: &Budget, kind: Use) -> Vec<Charge> {
    std::iter::from_fn(|| budget.try_admit(kind, MIB / 16)).collect()
}

#[test]
fn a_caller_stops_within_its_share_and_gets_room_back() {
    let memory = Memory::new(640 * MIB, 64 * MIB);
    let budget = Budget::new(memory.pod_account());
    let connections = fill(&budget, Use::Connection);
    assert_eq!(memory.used(), 36 * MIB);
    let requests = fill(&budget, Use::Request);
    assert_eq!((memory.used(), budget.pressure(Use::Buffer)), (44 * MIB, Pressure::Full));
    drop((connections, requests));
    assert_eq!((memory.used(), budget.pressure(Use::Buffer)), (0, Pressure::None));
}

#[test]
fn connections_cannot_keep_all_requests_waiting() {
    let budget = Budget::new(Memory::new(640 * MIB, 64 * MIB).pod_account());
    let _connections = budget.charge(Use::Connection, 50 * MIB);
    assert_eq!(fill(&budget, Use::Request).len(), 1);
}

#[test]
fn many_clients_of_a_gateway_stay_within_the_total_and_leave_room_for_pods() {
    let memory = Memory::new(640 * MIB, 64 * MIB);
    let client = |number: u8| Budget::new(memory.address_account([10, 0, 0, number].into()));
    let _held: Vec<_> = (0..200).map(|number| fill(&client(number), Use::Connection)).collect();
    assert!(memory.used() <= 560 * MIB, "{}", memory.used());
    assert_eq!(fill(&Budget::new(memory.pod_account()), Use::Request).len(), 220);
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
    assert!(memory.addresses().is_empty());
}

#[tokio::test]
async fn waiting_requests_are_admitted_in_order_and_before_new_ones() {
    let budget = Budget::new(Memory::new(640 * MIB, 64 * MIB).pod_account());
    let mut held = fill(&budget, Use::Request);
    let [mut first, mut second] = [(); 2].map(|()| Box::pin(budget.admit(Use::Request, MIB / 16)));
    assert!(first.as_mut().now_or_never().is_none() && second.as_mut().now_or_never().is_none());
    held.pop();
    assert!(budget.try_admit(Use::Request, 1).is_none());
    assert!(second.as_mut().now_or_never().is_none());
    let admitted = first.now_or_never().unwrap();
    assert!(second.as_mut().now_or_never().is_none());
    drop(admitted);
    assert!(second.now_or_never().is_some());
}
