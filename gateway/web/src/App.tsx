import { AppShell, Burger, Group, NavLink, Progress, Stack, Text, Title } from "@mantine/core";
import { Activity, FolderTree, House, LogOut, Trash2, UserRound, Users } from "lucide-react";
import { type ReactNode, useEffect, useState } from "react";
import { LOGIN_ENDED, type Me, type Spot, call, url } from "./api";
import { attempt } from "./dialogs";
import { Browser } from "./files/Browser";
import { Gatherings } from "./files/Gatherings";
import { UploadPanel } from "./files/UploadPanel";
import { size } from "./format";
import icon from "./icon.svg";
import { useLoad } from "./Loaded";
import { Account } from "./pages/Account";
import { Cluster } from "./pages/Cluster";
import { Login } from "./pages/Login";
import { Shares } from "./pages/Shares";
import { Trash } from "./pages/Trash";
import { href, isLink, useRoute } from "./paths";

function Quota({ path }: Spot): ReactNode {
  const { value } = useLoad<{ used_bytes: number; free_bytes: number }>(
    url("quota", { path }, { background: true }),
    5000,
  );
  if (!value) return null;
  const whole = value.used_bytes + value.free_bytes;
  return (
    <Stack gap={6} p="md">
      <Progress
        aria-label="Space used"
        value={(100 * value.used_bytes) / (whole || 1)}
        color={value.free_bytes < whole / 10 ? "red" : undefined}
      />
      <Text size="sm" c="dimmed">
        {size(value.used_bytes)} of {size(whole)} used
      </Text>
    </Stack>
  );
}

function Navigation({ me, page, spot }: { me: Me; page: string; spot: Spot }): ReactNode {
  const isHome = page === "files" && `${spot.path}/`.startsWith(me.home.replace(/\/?$/, "/"));
  const logOut = (): Promise<boolean> => attempt(() => call("POST", "/api/logout").then(() => location.replace("/")));
  return (
    <>
      <AppShell.Section grow p="xs">
        <NavLink href={href({ path: me.home })} label="My files" leftSection={<House size={18} />} active={isHome} />
        {me.home !== "/" && (
          <NavLink
            href="#/files/"
            label="All files"
            leftSection={<FolderTree size={18} />}
            active={page === "files" && !isHome}
          />
        )}
        <NavLink href="#/shares" label="Shared" leftSection={<Users size={18} />} active={page.startsWith("share")} />
        <NavLink href="#/trash" label="Trash" leftSection={<Trash2 size={18} />} active={page === "trash"} />
        {me.admin && (
          <NavLink href="#/cluster" label="Cluster" leftSection={<Activity size={18} />} active={page === "cluster"} />
        )}
      </AppShell.Section>
      <Gatherings />
      <Quota path={page === "files" ? spot.path : me.home} />
      <AppShell.Section p="xs">
        <NavLink
          href="#/account"
          label={`Account of ${me.name}`}
          leftSection={<UserRound size={18} />}
          active={page === "account"}
        />
        <NavLink component="button" onClick={logOut} label="Log out" leftSection={<LogOut size={18} />} />
      </AppShell.Section>
    </>
  );
}

export function App(): ReactNode {
  const [asked, given] = useRoute();
  const [me, setMe] = useState<Me | null>();
  const [isMenuOpen, setMenuOpen] = useState(false);
  const isGuest = isLink(given.share);
  useEffect(() => {
    const ended = (): void => setMe(null);
    if (!isGuest) call<Me>("GET", "/api/me").then(setMe, ended);
    addEventListener(LOGIN_ENDED, ended);
    return () => removeEventListener(LOGIN_ENDED, ended);
  }, [isGuest]);
  if (!isGuest && !me) return me === null && <Login onDone={setMe} />;

  const user = isGuest ? null : me;
  const pages: Record<string, ReactNode> = user
    ? { shares: <Shares />, trash: <Trash me={user} />, cluster: <Cluster me={user} />, account: <Account me={user} /> }
    : {};
  const [page, spot] =
    asked === "files" || given.share || Object.hasOwn(pages, asked)
      ? [asked, given]
      : ["files", { path: user?.home ?? "/" }];
  return (
    <AppShell
      header={{ height: 56 }}
      navbar={user ? { width: 230, breakpoint: "sm", collapsed: { mobile: !isMenuOpen } } : undefined}
    >
      <AppShell.Header>
        <Group h="100%" px="md" gap="sm">
          {user && (
            <Burger
              opened={isMenuOpen}
              onClick={() => setMenuOpen(!isMenuOpen)}
              hiddenFrom="sm"
              size="sm"
              aria-label="Menu"
            />
          )}
          <img src={icon} alt="" width={28} />
          <Title order={1} size="h3">
            dfs
          </Title>
        </Group>
      </AppShell.Header>
      {user && (
        <AppShell.Navbar onClick={() => setMenuOpen(false)}>
          <Navigation me={user} page={page} spot={spot} />
        </AppShell.Navbar>
      )}
      <AppShell.Main>{pages[page] ?? <Browser key={href(spot)} spot={spot} />}</AppShell.Main>
      <UploadPanel />
    </AppShell>
  );
}
