use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::Shelf;

type Pages = HashMap<u64, Vec<u8>>;

#[derive(Clone, Default)]
struct Board(Arc<Mutex<(Pages, usize)>>);

impl Board {
    fn bytes(&self) -> usize {
        self.0.lock().unwrap().0.values().map(Vec::len).sum()
    }

    fn take_visits(&self) -> usize {
        std::mem::take(&mut self.0.lock().unwrap().1)
    }
}

impl Shelf for Board {
    fn put(&self, number: u64, page: &[u8]) -> bool {
        let (pages, visits) = &mut *self.0.lock().unwrap();
        *visits += 1;
        pages.insert(number, page.into()).is_none()
    }

    fn get(&self, number: u64) -> Vec<u8> {
        let (pages, visits) = &mut *self.0.lock().unwrap();
        *visits += 1;
        pages[&number].clone()
    }

    fn remove(&self, number: u64) {
        self.0.lock().unwrap().0.remove(&number).unwrap();
    }
}

/// Anybody may choose a recipient, so some share a long prefix with an earlier one.
fn draw(random: &mut ChaCha8Rng, model: &BTreeMap<Address, Account>) -> (Address, Account) {
    let mut address = Address(random.r#gen());
    if let Some((near, _)) = model.range(address..).next().filter(|_| random.gen_bool(0.7)) {
        let shared = [0, 3, 15, 17, 19, 19, 20][random.gen_range(0..7)];
        address.0[..shared].copy_from_slice(&near.0[..shared]);
    }
    (address, Account { balance: random.r#gen(), nonce: random.r#gen() })
}

#[test]
fn any_history_gives_the_accounts_and_hashes_of_a_plain_list() {
    for seed in 0..20 {
        let (mut random, mut model) = (ChaCha8Rng::seed_from_u64(seed), BTreeMap::new());
        let pager =
            if seed % 2 == 0 { Pager::default() } else { Pager::new(9000, Board::default()) };
        let mut accounts = Accounts::new(&pager, []);
        for _ in 0..30 {
            let count = random.gen_range(0..150);
            let changes: BTreeMap<_, _> = (0..count).map(|_| draw(&mut random, &model)).collect();
            let (before, old) = (accounts.clone(), Vec::from_iter(model.clone()));
            accounts = accounts.with(&Vec::from_iter(changes.clone()));
            model.extend(changes);
            let all = Vec::from_iter(model.clone());
            assert_eq!(
                (before.between(0..old.len()), accounts.between(0..all.len())),
                (old, all.clone())
            );
            let (address, _) = draw(&mut random, &model);
            assert_eq!(accounts.get(&address), model.get(&address).copied());
            let some = Vec::from_iter((0..70).map(|_| draw(&mut random, &model).0));
            let expected = some.iter().map(|one| (*one, accounts.get(one).unwrap_or_default()));
            assert_eq!(accounts.get_all(&some), Vec::from_iter(expected));
            let root = accounts.root_hash();
            assert_eq!(root, Accounts::new(&pager, all).root_hash());
            for address in some.iter().take(10) {
                let mut proof = accounts.prove(*address);
                assert_eq!(
                    proof.account(*address, root),
                    Some(accounts.get(address).unwrap_or_default())
                );
                // Another page, with its true path, does not show that an account is absent.
                proof.address = some[69];
                let shown = proof.account(some[69], root);
                assert!(
                    shown.is_none_or(|shown| shown == accounts.get(&some[69]).unwrap_or_default())
                );
                proof.page.push(0);
                assert_eq!(proof.account(some[69], root), None);
            }
        }
        assert!(model.iter().all(|(address, account)| accounts.get(address) == Some(*account)));
        let addresses = Vec::from_iter(model.keys().copied());
        assert_eq!(accounts.get_all(&addresses), Vec::from_iter(model.clone()));
        let anew = Accounts::new(&pager, model.into_iter().rev());
        assert!(anew.pages().map(|page| page.hash()).eq(accounts.pages().map(|page| page.hash())));
    }
}

#[test]
fn a_change_reads_and_writes_only_its_pages_and_memory_keeps_its_bound() {
    let (mut random, shelf) = (ChaCha8Rng::seed_from_u64(1), Board::default());
    let all: BTreeMap<_, _> = (0..50_000).map(|_| draw(&mut random, &BTreeMap::new())).collect();
    let before = Accounts::new(&Pager::new(20_000, shelf.clone()), all.clone());
    assert!(shelf.bytes() >= 50_000 * 44 - 20_000);
    before.root_hash();
    shelf.take_visits();

    let changes: Vec<_> = all.keys().step_by(5000).map(|one| (*one, Account::default())).collect();
    let after = before.with(&changes);
    assert_ne!(after.root_hash(), before.root_hash());
    assert!(shelf.take_visits() <= 3 * changes.len());
    drop((before, after));
    assert_eq!(shelf.bytes(), 0);
}

#[test]
fn a_list_out_of_order_has_no_pages() {
    let account = |byte| (Address([byte; 20]), Account::default());
    let pages = |accounts: &[_]| crate::Part::Accounts(accounts.to_vec()).pages();
    assert_eq!(pages(&[account(2), account(1)]), None);
    assert_eq!(pages(&[account(1); 100]), None);
}
