import { File, FileImage, FileMusic, FileSymlink, FileVideo, Folder } from "lucide-react";
import type { ReactNode } from "react";
import type { Entry } from "../api";

const MEDIA = {
  image: /\.(png|jpe?g|gif|webp|avif|bmp|svg)$/i,
  video: /\.(mp4|m4v|webm|mov|ogv)$/i,
  audio: /\.(mp3|m4a|ogg|opus|flac|wav)$/i,
};

export function medium(name: string): keyof typeof MEDIA | undefined {
  return (["image", "video", "audio"] as const).find((kind) => MEDIA[kind].test(name));
}

export function KindIcon({ name, kind }: Pick<Entry, "name" | "kind">): ReactNode {
  const Icon =
    kind === "directory"
      ? Folder
      : kind === "symlink"
        ? FileSymlink
        : { image: FileImage, video: FileVideo, audio: FileMusic, other: File }[medium(name) ?? "other"];
  const color = kind === "directory" ? "var(--mantine-primary-color-filled)" : "var(--mantine-color-dimmed)";
  return (
    <Icon
      size={20}
      color={color}
      fill={kind === "directory" ? "var(--mantine-primary-color-light)" : "none"}
      style={{ flex: "none" }}
      aria-hidden
    />
  );
}
