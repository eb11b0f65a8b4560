/** NIP-11's `software` is mostly given as a repository's address. This is its last part. */
export function softwareName(software: string | null): string | undefined {
  const parts = software?.replace(/(\.git)?\/*$/, '').split('/')
  return parts?.at(-1) || undefined
}
