//! What happens to the owner's home: it is lost and recovered, rolled back, or copied.

use super::state::{Image, Knowledge, Story};
use crate::cluster_test::folder::Files;
use crate::cluster_test::model::Place;
use crate::cluster_test::rescue::find;
use crate::owner::download::{Reader, Start};

impl Story {
    /// A reader at the user's machine, and every holder that it could start from now.
    pub fn reader_and_starts(&mut self) -> (Reader, Vec<Start>) {
        let mut awake = self.holders();
        awake.retain(|holder| self.world.node(*holder).is_some());
        let mut starts = self.world.starts(&awake);
        let owner = self.world.owner;
        for drive in self.drives() {
            let is_used = self.world.drives[drive].identity.is_some();
            if is_used && self.world.plugged_into(drive) == Some(owner) {
                starts.push(Start::Disk(self.world.drives[drive].mount_point.clone()));
            }
        }
        let mounts = self.world.machines[owner].mounts.clone();
        (self.world.reader_with(&self.world.phrase.clone(), None, mounts), starts)
    }

    /// The user recovers on a new computer, through any one holder. With `is_lost` the old computer
    /// is gone, and with `by_fire` so are the drives in the house.
    pub async fn replace_owner(&mut self, is_lost: bool, by_fire: bool) {
        let old = self.world.owner;
        self.world.stop(old, true);
        if is_lost && by_fire {
            let in_house = self.drives().into_iter();
            for drive in
                in_house.filter(|drive| !self.world.drives[*drive].off_site).collect::<Vec<_>>()
            {
                self.lose_drive(drive);
            }
        }
        let (reader, starts) = self.reader_and_starts();
        let Some(start) = self.pick(&starts) else { return };
        let Ok(remote) = find(reader, &[start]).await else { return };
        if is_lost {
            self.lost_folders.extend(self.own_folders().iter().map(|folder| folder.id));
            self.destroy(old);
        }
        self.world.settings = self.plot.owners_settings();
        let new = self.world.recover_on_new_machine(&self.world.phrase.clone(), &remote);
        self.note(format!("m{new} has recovered the backup of m{old}"));
        let keep_last = self.world.node(new).unwrap().home.settings().retention.last;
        assert!(self.keep_last.contains(&keep_last), "invariant: the user never chose {keep_last}");
        for drive in self.drives() {
            if self.world.plugged_into(drive) == Some(old) {
                self.world.plug(drive, new);
            }
        }
        self.judge.machine_replaced(&self.world);
        // Friends call only one machine of an identity.
        if let Some(neighbour) = self.neighbour.as_mut().filter(|_| !is_lost) {
            neighbour.judge.unbound.extend([old, new].map(Place::Machine));
        }
        self.owners.get_mut(&old).unwrap().is_copy = true;
        self.owners.insert(new, Knowledge::default());
        self.world.owner = new;
        self.image = None;
    }

    /// Runs `recover` on the machine that the user works at, as status advises.
    pub async fn recover_here(&mut self) {
        self.world.stop(self.world.owner, false);
        let (reader, starts) = self.reader_and_starts();
        if let Ok(remote) = find(reader, &starts).await
            && !remote.records.is_empty()
        {
            let outcome = self.world.recover_in_place(&remote);
            self.note(format!("m{} recovers in place: {outcome:?}", self.world.owner));
            self.image = None;
        }
        self.world.start(self.world.owner);
    }

    fn image_now(&self) -> Image {
        let machine = &self.world.machines[self.world.owner];
        let folders = machine.files.folders.lock();
        let folders = folders.iter().map(|(path, it)| (path.clone(), (it.origin, it.now())));
        let disk = machine.disk.lock().worst_case();
        Image { machine: self.world.owner, disk, folders: folders.collect() }
    }

    fn files_of(&mut self, image: &Image) -> Files {
        let files = Files::default();
        for (path, (origin, tree)) in &image.folders {
            let folder = self.world.new_folder(Some(*origin), tree.clone());
            files.folders.lock().insert(path.clone(), folder);
        }
        files
    }

    /// Takes an image of the user's machine, or if there is one, rolls the machine back to it.
    pub fn take_image_or_roll_back(&mut self) {
        let owner = self.world.owner;
        let Some(image) = self.image.take().filter(|image| image.machine == owner) else {
            self.note(format!("an image of m{owner} is taken"));
            self.image = Some(self.image_now());
            return;
        };
        self.note(format!("m{owner} is rolled back"));
        self.write_off(Place::Machine(owner), |_| true);
        self.world.stop(owner, true);
        let lost = self.own_folders();
        self.world.machines[owner].files = self.files_of(&image);
        self.world.machines[owner].disk = image.disk;
        self.world.start(owner);
        self.owners.get_mut(&owner).unwrap().is_copy = true;
        self.make_stale(&[owner]);
        for listed in self.listed_folders().iter().filter(|listed| !listed.held) {
            for old in &lost {
                self.judge.folder_goes_on(&self.world, owner, &listed.name, old.id);
            }
        }
    }

    /// The home and the folders are copied to a second computer, which runs too.
    pub fn copy_home(&mut self) {
        for folder in self.own_folders() {
            self.judge.copied_at.insert(folder.id, folder.version());
        }
        let image = self.image_now();
        let files = self.files_of(&image);
        let copy = self.world.add_machine_with(image.disk, files);
        self.note(format!("m{copy} is a copy of m{}", image.machine));
        for index in [image.machine, copy] {
            self.owners.entry(index).or_default().is_copy = true;
            if let Some(neighbour) = &mut self.neighbour {
                neighbour.judge.unbound.insert(Place::Machine(index));
            }
        }
    }

    /// The user goes on at another of the machines that have the phrase, even a replaced one.
    pub fn change_machine(&mut self) {
        self.world.owner = self.pick(&self.living_owners()).unwrap();
        self.note(format!("the user works at m{}", self.world.owner));
        self.world.start(self.world.owner);
    }
}
