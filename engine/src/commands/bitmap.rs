use crate::command::commands;

commands! { super::BITMAP;
}
